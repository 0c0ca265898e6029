from datetime import date

import numpy as np
import pandas as pd
import pytest

from backtape.events.errors import InputError
from backtape.events.times import to_iso, to_ms

MIDNIGHT = 1_735_689_600_000


@pytest.mark.parametrize(
    "moment",
    ["2025-01-01", "2025-01-01T01:00+01:00", str(MIDNIGHT), np.int64(MIDNIGHT), date(2025, 1, 1), pd.Timestamp("2025")],
)
def test_every_spelling_of_a_time_is_read_as_utc(moment):
    assert to_iso(to_ms(moment)) == "2025-01-01T00:00:00Z"


@pytest.mark.parametrize("moment", [-(10**14), "9999-12-31T23:59:59-23:00", "0001-01-01T00:00+23:00", pd.NaT, 1.5, "x"])
def test_what_could_not_be_shown_again_is_refused(moment):
    with pytest.raises(InputError, match=r"^--at: "):
        to_ms(moment, "--at")

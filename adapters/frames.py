"""DataFrames for an agent, on behalf of the engine, which does not import pandas."""

from collections.abc import Sequence
from typing import Any

from backtape.engine.market.columns import Floats, Times


def frame_of(close_at: Times, names: Sequence[str], values: Floats) -> Any:
    import pandas as pd

    index = pd.DatetimeIndex(close_at.view("datetime64[ms]"), tz="UTC", name="close_time")
    return pd.DataFrame(values.T, index=index, columns=list(names), copy=False)

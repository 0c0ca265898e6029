"""Real files whose meaning is easy to mistake, against readings that were worked out separately."""

import json

import pytest

from backtape.api.data import check_data
from backtape.events.errors import InputError
from support.data_files import load, warned
from support.shared_data import DATA, needs_real_data

pytestmark = needs_real_data

FOLDER = DATA / "awkward"
EXPECTED = json.loads((FOLDER / "expected.json").read_text()) if DATA.is_dir() else {}

# What the file's first reading must say, and the options that follow that advice.
ADVICE = {
    "pandas_resample_W_BTCUSDT.csv": ("dated on Sundays", {"stamp": "close"}),
    "lean_daily_aapl.csv": ("price_scale=0.0001", {"price_scale": 0.0001}),
    "ninjatrader_SPY_minute.txt": ("may be closes, but were read as opens", {"stamp": "close"}),
    "nse_sec_bhavdata_full.csv": ('where={"SERIES": "EQ"}', {"where": {"SERIES": "EQ"}}),
    "tardis_bitmex_trades.csv": ("holds trades, not bars", {"interval": "1m"}),
    "tradestation_TQQQ_15.txt": ("read as each bar's close", {}),
    "tushare_000001.SZ.csv": ("1 corporate action that no table lists, first on 2013-06-20", {}),
    "nse_RELIANCE_special_sessions.csv": ("no session then, first 2019-10-27", {}),
    "ffn_wide_closes.csv": ("closes only", {}),
    "lighter_fundings.json": ("may be percentages", {}),
    "kabuoji_7203_shiftjis.csv": ("cp932", {}),
}
LAST_CLOSE_OF = {"nse_sec_bhavdata_full.csv": "DHFL", "ffn_wide_closes.csv": "C", "yfinance_multi_to_excel.xlsx": "ON"}


def said(name, options):
    try:
        return " ".join(check_data(FOLDER / name, **options).warnings)
    except InputError as error:
        return str(error)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_is_read_rightly_or_names_the_option_that_settles_it(name):
    right, (advice, settling) = EXPECTED[name], ADVICE.get(name, ("", {}))
    assert advice in said(name, right["options"])
    options = right["options"] | settling
    check = check_data(FOLDER / name, **options)
    assert (check.kind, check.rows) == (right["kind"], right["rows"] or 1)
    assert check.first_open == (right["first_open_utc"] or "2020-03-01T00:00:00Z")
    if right["last_close"] is not None:
        bars = load(FOLDER / name, **options).bars
        assert bars[LAST_CLOSE_OF.get(name, check.symbols[0])].close[-1] == right["last_close"]


def test_what_the_figures_above_do_not_show():
    def preview(name, **more):
        return check_data(FOLDER / name, **EXPECTED[name]["options"], **more).preview

    assert preview("pandas_resample_W_BTCUSDT.csv", stamp="close")[0]["close_time"] == "2025-01-13T00:00:00Z"
    assert preview("pandas_resample_ME_BTCUSDT.csv")[0]["close_time"] == "2025-02-01T00:00:00Z"
    assert [row["rate"] for row in preview("lighter_fundings.json")] == [0.0012, -0.0002]
    assert preview("tradestation_TQQQ_15.txt")[0]["volume"] == 5_416_026 + 5_734_010
    assert preview("DAT_ASCII_EURUSD_M1_2000.csv")[0]["symbol"] == "EURUSD"
    assert preview("tardis_bitmex_trades.csv", interval="1m")[0]["volume"] == 2_161
    picked = check_data(FOLDER / "nse_sec_bhavdata_full.csv", interval="1d", where={"series": "eq"})
    assert warned(picked, "leaves no row of 4 symbols: DEVIT")

import pandas as pd
import pytest

from backtape.adapters.data import load_market
from backtape.adapters.specs import load_spec
from backtape.events.errors import InputError
from backtape.events.times import to_iso

BARS = pd.DataFrame(
    [(day, symbol, 1, 1, 1, 1, 1) for day in ("2025-07-01", "2025-07-02") for symbol in ("AAPL", "BRK-B")],
    columns=["time", "symbol", "open", "high", "low", "close", "volume"],
)


@pytest.fixture
def read(tmp_path):
    def read(text, market=None, **table):
        (tmp_path / "earnings.csv").write_text(text)
        data = {"earnings": {"source": str(tmp_path / "earnings.csv"), **table}}
        return load_market(load_spec({"market": {"bars": BARS, "data": data, **(market or {})}}).market)

    return read


def test_cells_keep_their_kinds_and_symbols_take_the_run_s_spelling(read):
    market = read(
        "Filed,Ticker,eps,shares,beat,period,code,note\n"
        '2025-07-02T10:00:00Z,brk.b,"1,234.5",7,true,2025-06-30,005930,\n'
        "2025-07-01T10:00:00Z,AAPL,,-3,FALSE,2025-03-31,12,none\n"
        "2025-07-01T10:00:00Z,MSFT,2,1,true,2025-03-31,13,left out\n",
        known_at="filed",
    )
    assert [(row.symbol, list(row.values.values())) for row in market.rows] == [
        ("AAPL", [None, -3, False, "2025-03-31", "12", "none"]),
        ("BRK-B", [1234.5, 7, True, "2025-06-30", "005930", None]),
    ]
    assert any("1 symbol without bars were left out, the first 'MSFT'" in each for each in market.warnings)


@pytest.mark.parametrize(
    ("stamp", "market", "table", "known_at"),
    [
        ("2025-07-01", {}, {}, "2025-07-02T00:00:00Z"),
        ("2025-07-01", {"calendar": "XNYS"}, {}, "2025-07-02T04:00:00Z"),
        ("2025-07-01 16:05", {"calendar": "XNYS"}, {}, "2025-07-01T20:05:00Z"),
        ("2025-07-01 16:05", {"calendar": "XNYS"}, {"timezone": "UTC", "delay": "1h"}, "2025-07-01T17:05:00Z"),
        ("2025-07-01T16:05:00+02:00", {}, {"timezone": "Asia/Tokyo"}, "2025-07-01T14:05:00Z"),
        ("1751385900000", {}, {}, "2025-07-01T16:05:00Z"),
    ],
)
def test_a_row_is_known_from_its_time_or_the_end_of_its_day(read, stamp, market, table, known_at):
    assert [to_iso(row.known_at) for row in read(f"known_at,x\n{stamp},1\n", market, **table).rows] == [known_at]


def test_rows_of_one_moment_keep_their_order_and_repeats_collapse(read):
    rows = read("known_at,x\n2025-07-02,5\n2025-07-01,3\n2025-07-01,2\n2025-07-02,5\n").rows
    assert [row.values["x"] for row in rows] == [3, 2, 5]


@pytest.mark.parametrize(
    ("text", "table", "message"),
    [
        ("known_at,x\n2025-07-01,1\n,2\n", {}, r"earnings\.csv, line 3: the row has no date"),
        ("known_at,x\n2025-07-01,1\nsoon,2\n2025-07-03,2\n", {}, r"line 3: 'soon' is not a time"),
        ("date,x\n2025-07-01,1\n", {}, r"no column 'known_at'.*'date', 'x'.*market\.data\.earnings\.known_at"),
        ("known_at,symbol,x\n2025-07-01,APPL,1\n", {}, "none of these has bars. Did you mean .AAPL"),
        ("known_at,x,x\n2025-07-01,1,2\n", {}, "two columns called 'x'"),
        ("known_at,x\n2025-07-01,1\n", {"delay": "soon"}, r"market\.data\.earnings\.delay: 'soon' is not a duration"),
        ("known_at,x\n2025-07-01,1\n", {"source": "nowhere.csv"}, r"earnings\.source: .*nowhere\.csv does not exist"),
    ],
)
def test_a_table_that_could_mislead_is_refused(read, text, table, message):
    with pytest.raises(InputError, match=message):
        read(text, **table)

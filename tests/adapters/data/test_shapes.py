"""Tables that are not one bar a row: closes alone, columns for each symbol, and trades."""

import numpy as np
import pandas as pd
import pytest

from backtape.events.errors import InputError
from backtape.events.times import to_ms
from support.data_files import DAYS, HOURS, expected, load, rows_of, saved, spans_of, table, warned

FIELDS = ["Open", "High", "Low", "Close", "Volume"]


def frame_of(*symbols):
    index = pd.DatetimeIndex([bar.start.replace(tzinfo=None) for bar in DAYS], name="Date")
    one = pd.DataFrame([bar.ohlcv for bar in DAYS], index, FIELDS)
    return pd.concat(dict.fromkeys(symbols, one), axis=1, names=["Ticker", "Price"])


@pytest.mark.parametrize(
    "header",
    [
        "Date,AAPL,C,V",
        ",O,L,H",
        "date,aapl,msft,c",
        "Date,7203,6758,9984",
        "DATE,LOW,SPY,BRK.B",
        "Date,Apple,Citi,Sony",
    ],
)
def test_closes_with_a_column_for_each_symbol(tmp_path, header):
    market = load(
        saved(tmp_path, table(header, ([b.at("%F"), b.c, 2 * b.c, "" if n < 2 else 7] for n, b in enumerate(DAYS))))
    )
    first, _, last = header.upper().split(",")[1:]
    assert len(market.bars) == 3 and len(market.bars[last]) == len(DAYS) - 2
    assert [row[2:] for row in rows_of(market, first)] == [(b.c, b.c, b.c, b.c, 0) for b in DAYS]
    assert warned(market, "closes only") and not warned(market, "volume")


@pytest.mark.parametrize(
    "form", ["C,MSFT,AAPL,Date", "Date,AAPL,MSFT,C,", "Date,AAPL,MSFT,C,note", "row id,Date,AAPL,MSFT,C"]
)
def test_other_columns_do_not_turn_the_ticker_c_into_the_only_close(tmp_path, form):
    cells = {"AAPL": 14, "MSFT": 25, "C": 490, "": "", "note": "ok", "row id": 1}
    rows = ([cells.get(name, bar.iso) for name in form.split(",")] for bar in DAYS)
    market = load(saved(tmp_path, table(form, rows)))
    assert {symbol: bars.close[0] for symbol, bars in market.bars.items()} == {"AAPL": 14, "C": 490, "MSFT": 25}


def test_a_short_row_of_closes_is_a_bad_row(tmp_path):
    with pytest.raises(InputError, match="line 3: the row has 3 cells where 4 are expected"):
        load(saved(tmp_path, "Date,AAPL,MSFT,KO\n2025-01-02,1,20,300\n2025-01-03,20,300\n"))


def test_closes_from_a_frame_a_series_or_two_header_rows(tmp_path):
    both = frame_of("C", "V").swaplevel(axis=1)
    for source in (both["Close"], both[["Close"]], saved(tmp_path, both[["Close"]].to_csv())):
        assert load(source).bars["V"].close.tolist() == [bar.c for bar in DAYS]
    assert load({"X": both["Close"]["C"].rename("Close")}).bars["X"].open.tolist() == [bar.c for bar in DAYS]


@pytest.mark.parametrize(
    "header", ["DATE,APE,MAS,MNM,CHI", "date,avaus,ylin,alin,close", "time,Avaus,Ylin", "time,BID,ASK"]
)
def test_prices_under_unknown_names_are_not_taken_for_closes(tmp_path, header):
    with pytest.raises(InputError, match="found no column for open"):
        load(saved(tmp_path, table(header, ([bar.iso, *bar.ohlc[: header.count(",")]] for bar in HOURS))))


@pytest.mark.parametrize(
    "content",
    [
        "Datum;SAP.DE;BMW.DE\n13.01.2025;5,5;60,2\n14.01.2025;6,0;61,3\n",
        {"BMW.DE": {"2025-01-13": 60, "2025-01-14": 61}, "SAP.DE": {"2025-01-13": 5.5, "2025-01-14": 6}},
        "Date,Ticker,Adj Close\n2025-01-13,SAP.DE,5.5\n2025-01-14,SAP.DE,6\n2025-01-15,SAP.DE,.\n",
    ],
)
def test_closes_in_other_forms(tmp_path, content):
    assert load(saved(tmp_path, content)).bars["SAP.DE"].close.tolist() == [5.5, 6]


@pytest.mark.parametrize("name", ["{1}_{0}", "{0}.{1}", "('{1}', '{0}')"])
def test_flattened_names_keep_every_symbol(name):
    frame = frame_of("AAPL", "BRK-B")
    market = load(frame.set_axis([name.format(*pair) for pair in frame.columns], axis=1))
    assert rows_of(market, "AAPL") == rows_of(market, "BRK-B") == expected(DAYS)


@pytest.mark.parametrize("by_ticker", [True, False])
def test_merged_header_cells_keep_every_symbol(tmp_path, by_ticker):
    frame = frame_of("AAPL", "ON")
    (frame if by_ticker else frame.swaplevel(axis=1).sort_index(axis=1)).to_excel(tmp_path / "prices.xlsx")
    market = load(tmp_path / "prices.xlsx")
    assert rows_of(market, "AAPL") == rows_of(market, "ON") == expected(DAYS)


def test_a_ticker_with_no_values_is_named():
    frame = frame_of("AAPL", "GONE").astype(float)
    frame["GONE"] = np.nan
    market = load(frame, timezone="UTC")
    assert list(market.bars) == ["AAPL"]
    assert len(market.warnings) == 1 and "GONE has no values" in market.warnings[0]


TRADES = [(bar.ms + 7 + 811_003 * n, price, 2) for bar in HOURS for n, price in enumerate(bar.ohlc)]
FROM_TRADES = [(*row[:6], 8) for row in expected(HOURS)]


@pytest.mark.parametrize("header", ["timestamp,price,size", "time,price,amount", ""])
@pytest.mark.parametrize("order", [1, -1])
def test_trades_are_named_as_such_and_become_bars_of_a_given_length(tmp_path, header, order):
    rows = [(at + at % 50_000 * 9, price, order * size) for at, price, size in TRADES[::order]]
    path = saved(tmp_path, table(header, rows))
    with pytest.raises(InputError, match=r"holds trades, not bars.*market\.interval"):
        load(path)
    assert rows_of(load(path, interval="1h")) == FROM_TRADES


@pytest.mark.parametrize("between", [[0.5], [7, 8]], ids=["trades", "aggTrades"])
def test_binances_dumps_of_trades_become_bars(tmp_path, between):
    rows = (
        [4_000_000_000 + n, price, size, *between, at, "True", "True"] for n, (at, price, size) in enumerate(TRADES)
    )
    assert rows_of(load(saved(tmp_path, table("", rows)), interval="1h")) == FROM_TRADES


def test_a_bar_is_made_across_files_but_no_trade_counts_twice(tmp_path):
    def files(start):
        parts = {"1.csv": TRADES[:10], "2.csv": TRADES[start:]}
        return [
            saved(tmp_path, table("time,price,qty,side", ([*t, "buy"] for t in own)), name)
            for name, own in parts.items()
        ]

    assert rows_of(load(files(10), interval="1h")) == FROM_TRADES
    with pytest.raises(InputError, match="counted twice"):
        load(files(5), interval="1h")


def test_on_an_exchange_bars_of_trades_count_from_the_open(tmp_path):
    times = {"13:30:01": 10, "14:29:59": 11, "14:30:00": 12, "19:59:59": 13, "20:10:00": 99}
    path = saved(
        tmp_path, table("time,price,size,side", ([to_ms(f"2025-06-02T{t}Z"), p, 1, "B"] for t, p in times.items()))
    )
    hourly = load(path, interval="1h", calendar="XNYS")
    assert [(span[0][11:16], row[5]) for span, row in zip(spans_of(hourly), rows_of(hourly), strict=True)] == [
        ("13:30", 11),
        ("14:30", 12),
        ("19:30", 13),
        ("20:00", 99),
    ]
    daily = load(path, interval="1d", calendar="XNYS")
    assert rows_of(daily)[0][2:] == (10, 13, 10, 13, 4) and warned(daily, "left out 1 row outside XNYS sessions")

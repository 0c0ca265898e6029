"""One file, many files or a glob; one symbol or a symbol column."""

import pandas as pd
import pytest

from backtape.adapters.data import source_files
from backtape.adapters.data.cells.file_names import symbol_in_name
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec
from support.data_files import HEADER, HOURS, expected, load, plain_csv, rows_of, saved, table, warned


def long_csv(*symbols):
    return table(f"symbol,{HEADER}", ([symbol, bar.iso, *bar.ohlcv] for bar in HOURS for symbol in symbols))


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("BTCUSDT-5m-2025-10.csv.gz", "BTCUSDT"),
        ("daily_prices_BRK-B.json", "BRK-B"),
        ("BRK.B.csv", "BRK.B"),
        ("btc-5m.csv", "BTC"),
        ("Binance_ETHUSDT_d.csv", "ETHUSDT"),
        ("BTC_USDT_USDT-1h-funding_rate.feather", "BTC_USDT_USDT"),
        ("1000PEPEUSDT-1m.zip", "1000PEPEUSDT"),
        ("7203.T.csv", "7203.T"),
        ("ALL.csv", "ALL"),
        ("bars.csv", None),
        ("2025-10-01.csv", None),
    ],
)
def test_a_files_name_gives_its_symbol(name, symbol):
    assert symbol_in_name(name) == symbol


def test_a_glob_joins_each_symbols_files(tmp_path):
    folder = tmp_path / "data [old]"
    for name, bars in {"BTC-2025-10-13": HOURS[:4], "BTC-2025-10-14": HOURS[4:], "ETH-1h": HOURS[:9]}.items():
        saved(folder, plain_csv(bars), f"{name}.csv")
    market = load(folder / "*.csv")
    assert (rows_of(market, "BTC"), rows_of(market, "ETH")) == (expected(HOURS), expected(HOURS[:9]))
    assert len(source_files(MarketSpec(bars=str(folder / "*.csv")))) == 3


def test_folders_name_symbols_when_files_do_not(tmp_path):
    for symbol in ("BTC", "ETH"):
        saved(tmp_path / symbol, plain_csv(), "2025-10.csv")
    assert list(load(tmp_path / "*" / "*.csv").bars) == ["BTC", "ETH"]


def test_a_symbol_column_gives_many_symbols_and_a_key_picks_one(tmp_path):
    path = saved(tmp_path, long_csv("BTC/USDT:USDT", "NA", "0700"))
    assert list(load(path).bars) == ["0700", "BTC/USDT:USDT", "NA"]
    assert rows_of(load({"BTC": path}), "BTC") == expected(HOURS)
    with pytest.raises(InputError, match=r"holds 3 symbols .* 'SOL' is not one of them"):
        load({"SOL": path})


def test_a_key_renames_a_files_only_symbol(tmp_path):
    assert list(load({"coin": saved(tmp_path, long_csv("BTCUSDT"))}).bars) == ["coin"]


def test_a_stray_spelling_of_a_symbol_joins_it_unless_both_trade_at_once(tmp_path):
    market = load(saved(tmp_path, long_csv("BTC").replace("BTC", "btc", 1)))
    assert rows_of(market, "BTC") == expected(HOURS)
    assert warned(market, "'btc' was read as 'BTC'")
    assert list(load(saved(tmp_path, long_csv("BCPC", "BCpC"))).bars) == ["BCPC", "BCpC"]


@pytest.mark.parametrize("ticker_first", [True, False])
def test_a_wide_table_gives_each_ticker_the_rows_that_it_has(tmp_path, ticker_first):
    frame = pd.DataFrame([bar.ohlcv for bar in HOURS], [bar.start for bar in HOURS], HEADER.title().split(",")[1:])
    wide = pd.concat({"OLD": frame, "NEW": frame[5:]}, axis=1, names=["Ticker", "Price"]).rename_axis("Date")
    wide = wide if ticker_first else wide.swaplevel(axis=1).sort_index(axis=1)
    for source in (wide, saved(tmp_path, wide.to_csv())):
        market = load(source)
        assert (rows_of(market, "OLD"), rows_of(market, "NEW")) == (expected(HOURS), expected(HOURS[5:]))

"""Several series in one file, and several instruments behind one symbol."""

import pytest

from backtape.events.errors import InputError
from support.cli import cli
from support.data_files import HEADER, HOURS, expected, load, plain_csv, rows_of, saved, table, warned


def labelled(column, *groups):
    rows = (
        [bar.iso, *(price * n for price in bar.ohlc), bar.v, label]
        for n, (label, bars) in enumerate(groups, 1)
        for bar in bars
    )
    return table(f"{HEADER},{column}", rows)


@pytest.mark.parametrize(
    ("column", "one", "other"), [("venue", "Bybit", "OKX"), ("strike", 100, 110.0), ("Book Name", "a", "b")]
)
def test_the_column_that_tells_series_apart_is_named_and_where_picks_one(tmp_path, column, one, other):
    path = saved(tmp_path, labelled(column, (one, HOURS), (other, HOURS)))
    with pytest.raises(InputError, match=f"line 2 and line 38.*differ in '{column}'.*market.where"):
        load(path)
    market = load(path, where={column: one})
    assert (rows_of(market), market.warnings) == (expected(HOURS), [])


def test_series_that_take_turns_are_joined_with_a_warning(tmp_path):
    path = saved(tmp_path, labelled("expiry", ("2025-10", HOURS[:9]), ("2025-11", HOURS[9:])))
    assert warned(load(path), "differ in 'expiry'")
    assert len(rows_of(load(path, where={"expiry": ["2025-11", "2025-12"]}))) == 27


def test_a_row_that_where_keeps_is_still_found_by_its_line(tmp_path):
    text = labelled("venue", ("a", HOURS[:3]), ("b", HOURS[:3])).replace(f"{HOURS[1].v},b", "many,b")
    with pytest.raises(InputError, match="line 6: volume 'many'"):
        load(saved(tmp_path, text), where={"venue": "b"})
    assert len(rows_of(load(saved(tmp_path, text), where={"venue": "a"}))) == 3


@pytest.mark.parametrize(
    ("where", "message"), [({"venue": "c"}, "'venue' holds 'a'"), ({"vnue": "a"}, "no file has a column 'vnue'")]
)
def test_a_where_that_meets_nothing_is_refused(tmp_path, where, message):
    with pytest.raises(InputError, match=message):
        load(saved(tmp_path, labelled("venue", ("a", HOURS))), where=where)


def test_a_file_that_where_empties_is_named(tmp_path):
    files = {name: saved(tmp_path, labelled("venue", (name, HOURS)), f"{name}.csv") for name in "AB"}
    assert warned(load(files, where={"venue": "A"}), "B.csv: no row matches")


def test_the_command_takes_the_advice_as_printed(tmp_path):
    path = saved(tmp_path, labelled("Book Name", ("a", HOURS), ("b", HOURS)))
    assert "--where 'Book Name=a'" in " ".join(cli("data", "check", path).err.split())
    done = cli("data", "check", path, "--where", "Book Name=a", "--price-scale", "0.01", "--trust-actions")
    assert 'where = { "Book Name" = "a" }' in done.out and "trust_actions = true" in done.out and "12.345" in done.out


def two_files(folder, one, other, factor):
    later = table(HEADER, ([bar.iso, *(price * factor for price in bar.ohlc), bar.v] for bar in HOURS[9:]))
    return [saved(folder, plain_csv(HOURS[:9]), one), saved(folder, later, other)]


@pytest.mark.parametrize("names", [("EOD_daily_AAPL.csv", "EOD_daily_MSFT.csv"), ("BTC-spot.csv", "BTC-futures.csv")])
def test_files_with_different_names_never_merge_in_silence(tmp_path, names):
    with pytest.raises(InputError, match="would be joined as"):
        load(two_files(tmp_path, *names, 2))
    assert warned(load(two_files(tmp_path, *names, 1)), "they name different instruments")
    assert load({"X": two_files(tmp_path, *names, 1)}).warnings == []


def test_nameless_files_whose_prices_do_not_meet_are_doubted(tmp_path):
    assert warned(load(two_files(tmp_path, "001.csv", "002.csv", 1.3)), "joined as ASSET, though the price jumps")


def test_parts_of_one_instrument_join_without_a_word(tmp_path):
    assert load(two_files(tmp_path, "BTC_2025_SEP.csv", "BTC_2025_OCT.csv", 1)).warnings == []


def test_a_currency_pair_in_a_name_is_the_symbol(tmp_path):
    files = two_files(tmp_path, "DAT_MT_EURUSD_M1_2025.csv", "FXCM_1h_GBPUSD.csv", 1)
    assert list(load(files).bars) == ["EURUSD", "GBPUSD"]


def test_a_key_that_renames_two_symbols_says_so(tmp_path):
    files = [
        saved(tmp_path, labelled("symbol", group), f"{group[0]}.csv")
        for group in (("BTC", HOURS[:9]), ("ETH", HOURS[9:]))
    ]
    assert warned(load({"BTC": files}), "different instruments (BTC, ETH)")

"""Vendors' real exports, against readings that were worked out separately."""

import json

import pandas as pd
import pytest

from backtape.api.data import check_data
from support.data_files import load, rows_of, warned
from support.shared_data import DATA, needs_real_data

pytestmark = needs_real_data

FORMATS = DATA / "formats"
EXPECTED = json.loads((FORMATS / "expected.json").read_text())["files"] if DATA.is_dir() else {}


@pytest.mark.parametrize("name", EXPECTED)
def test_each_vendors_export_has_its_known_reading(name):
    right = EXPECTED[name]
    on_exchange = right["stamp_is"] == "session date"
    check = check_data(FORMATS / name, calendar="XNYS" if on_exchange else None)
    assert (check.kind, check.rows) == (right["kind"], right["rows"])
    if check.kind == "funding":
        assert (check.first_open, check.last_open) == (right["first_time_utc"], right["last_time_utc"])
        rates = check.preview[0]["rate"], check.preview[-1]["rate"]
        assert rates == pytest.approx((right["first_rate"], right["last_rate"]), rel=1e-12)
        return
    opens = [right[f"{end}_open_utc"] or right[f"{end}_open_naive"] + "Z" for end in ("first", "last")]
    assert [check.first_open, check.last_open] == opens
    assert (check.first_close, check.last_close) == (right["first_close"], right["last_close"])
    assert pd.Timedelta(check.interval.replace("d", "D")).total_seconds() == right["usual_step_seconds"]
    assert check.gaps == (0 if on_exchange else right["steps_longer_than_usual"])
    assert warned(check, "Heikin-Ashi") == ("heikinashi" in name)
    assert not warned(check, "split")
    if right["first_open_utc"] is None:
        assert warned(check, "`timezone`")


def test_the_benchmark_dump_is_whole_and_needs_no_assumption():
    check = check_data(DATA / "bench" / "*.csv.gz")
    assert (check.rows, check.symbols, check.gaps, check.warnings) == (259_200, ("BTCUSDT",), 0, ())
    assert (check.first_open, check.last_open) == ("2025-01-01T00:00:00Z", "2025-06-29T23:59:00Z")


def test_a_month_of_csv_matches_the_feather_files_that_it_was_cut_from():
    folder, whole = DATA / "perp" / "csv_2025-10", DATA / "perp" / "freqtrade"
    cut = load(folder / "*-5m.csv", funding=folder / "*-funding.csv", news=folder / "news.csv")
    full = load(
        {"BTCUSDT": whole / "BTC*-5m-futures.feather"}, funding={"BTCUSDT": whole / "BTC*-funding_rate.feather"}
    )
    assert (list(cut.bars), len(cut.news), list(cut.warnings)) == (["BTCUSDT", "ETHUSDT", "SOLUSDT"], 2_296, [])
    month = rows_of(cut, "BTCUSDT")
    assert month == [row for row in rows_of(full) if month[0][0] <= row[0] <= month[-1][0]]
    paid = {rate.at // 1_000: rate.rate for rate in cut.funding if rate.symbol == "BTCUSDT"}
    assert len(paid) == 93
    assert paid == pytest.approx({r.at // 1_000: r.rate for r in full.funding if r.at // 1_000 in paid}, rel=1e-9)


def test_freqtrades_folder_loads_by_glob():
    folder = DATA / "perp" / "freqtrade"
    market = load(folder / "*-1h-futures.feather", funding=folder / "*-funding_rate.feather")
    assert list(market.bars) == ["BTC_USDT_USDT", "ETH_USDT_USDT", "SOL_USDT_USDT"]
    assert {rate.symbol for rate in market.funding} == set(market.bars)
    assert market.warnings == []


def test_a_file_for_each_stock_and_one_long_file_agree():
    apart = load(DATA / "stocks" / "prices" / "*.json", calendar="XNYS")
    together = load(DATA / "stocks" / "all_bars_long.csv", calendar="XNYS")
    assert len(apart.bars) == 102
    assert {s: rows_of(apart, s) for s in apart.bars} == {s: rows_of(together, s) for s in together.bars}
    assert apart.warnings == together.warnings == []

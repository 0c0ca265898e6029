"""The real ccxt client against stand-ins that page as six more exchanges do."""

import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest

from backtape.adapters.data import load_market
from backtape.adapters.exchanges import client
from backtape.api.download import download_data
from backtape.events.spec import MarketSpec
from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS, to_ms
from support.exchange_stand_in import candle, rate
from support.exchange_venues import VENUES

FIVE = 5 * MINUTE_MS
PERPETUALS = ["bybit", "bitget", "mexc", "gate", "htx"]


@pytest.fixture
def start(sent_urls, throttled, monkeypatch, tmp_path):
    monkeypatch.setattr(client, "FIRST_PAUSE_S", 0.001)
    with ExitStack() as stack:

        def start(exchange, listed="2020-01-01"):
            venue = stack.enter_context(VENUES[exchange]("2025-10-10T12:02:30Z"))
            venue.listed_at = to_ms(listed)
            return venue, lambda **options: download_data(exchange, "BTC", url=venue.url, out=tmp_path, **options)

        yield start


def read(result):
    return load_market(MarketSpec(**tomllib.loads(result.spec)["market"]))


@pytest.mark.parametrize("exchange", VENUES)
def test_the_suggested_spec_reads_the_venues_bars_with_volume_in_coins(start, exchange):
    result = start(exchange)[1](interval="5m", start="2025-10-09T12:00Z")
    data, opens = read(result), range(to_ms("2025-10-09T12:00Z"), to_ms("2025-10-10T12:00Z"), FIVE)
    rows = [list(row) for row in zip(*data.bars["BTC"].columns()[2:], strict=True)]
    assert rows == [candle("BTC", at, FIVE) for at in opens]
    assert (result.warnings, data.warnings) == ((), [])
    marks = [table.close.tolist() for table in data.marks.values()]
    assert marks == ([[row[3] + 1 for row in rows]] if exchange in PERPETUALS else [])


@pytest.mark.parametrize("exchange", PERPETUALS)
def test_funding_is_whole_for_a_coin_listed_late_that_was_paid_hourly_for_a_time(start, exchange):
    venue, download = start(exchange, listed="2025-04-01")
    venue.hourly = range(to_ms("2025-05-01"), to_ms("2025-06-01"))
    result = download(interval="1d", start="2025-01-01", end="2025-08-31", mark=False)
    hours = range(to_ms("2025-04-01"), to_ms("2025-09-01") + 1, HOUR_MS)
    paid = [at for at in hours if at in venue.hourly or at % (8 * HOUR_MS) == 0]
    assert [(one.at, one.rate) for one in read(result).funding] == [(at, rate(at)) for at in paid]
    assert len(result.warnings) == 2 and all("less" in warning for warning in result.warnings)


def test_gate_gives_the_bars_that_it_still_serves_and_the_rest_is_reported(start):
    result = start("gate")[1](interval="5m", start="2025-01-01", end="2025-09-06", funding=False)
    assert [file.first for file in result.files] == ["2025-09-05T18:50:00Z"] * 2
    assert len(result.warnings) == 1 and "latest 10,000 bars" in result.warnings[0]


def test_a_file_whose_volume_is_in_contracts_is_restated_before_it_grows(start):
    download = start("gate")[1]
    path = Path(download(interval="1d", start="2025-10-01", end="2025-10-03").files[0].path)
    path.write_text(path.read_text().replace(",10.5\n", ",105000.0\n"))
    result = download(interval="1d", start="2025-10-01")
    assert read(result).bars["BTC"].volume.tolist() == [10.5] * 9
    assert "counted volume in contracts" in result.warnings[0]
    assert download(interval="1d", start="2025-10-01").warnings == ()


@pytest.mark.parametrize("listed", ["2021-01-01", "2021-05-01", "2024-05-01"])
def test_bitget_daily_bars_are_asked_for_in_windows_of_90_days(start, listed):
    result = start("bitget", listed)[1](interval="1d", start="2021-01-01", end="2024-12-31", funding=False, mark=False)
    assert read(result).bars["BTC"].open_at.tolist() == list(range(to_ms(listed), to_ms("2025-01-01"), DAY_MS))


def test_coinbase_is_searched_by_days_for_a_listing_years_after_the_start(start):
    venue, download = start("coinbase", listed="2025-10-08T15:00Z")
    result = download(interval="5m", start="2020-01-01")
    assert (result.files[0].first, result.files[0].rows) == ("2025-10-08T15:00:00Z", 45 * 12)
    assert "less history" in result.warnings[0] and len(venue.requests) < 50


def test_marks_that_do_not_cover_the_bars_are_reported_and_not_suggested(start):
    result = start("htx")[1](interval="5m", start="2025-10-08", kind="perp")
    assert len(result.warnings) == 1 and "5m mark bars begin at" in result.warnings[0]
    assert [file.kind for file in result.files] == ["bars", "funding", "mark"] and not read(result).marks

"""The real ccxt client against a stand-in on loopback."""

import asyncio
from pathlib import Path

import pytest

from backtape.adapters.data import load_market
from backtape.adapters.exchanges import client
from backtape.adapters.exchanges.files import writing
from backtape.api.download import download_data
from backtape.events.errors import ConflictError, InputError
from backtape.events.spec import MarketSpec
from backtape.events.times import HOUR_MS, MINUTE_MS, to_ms
from support.cli import cli
from support.exchange_stand_in import candle, rate

FIVE = 5 * MINUTE_MS
VENUES = ["hyperliquid", "binanceusdm"]


@pytest.fixture
def download(venue, tmp_path):
    def download(exchange="binanceusdm", symbols="BTC", out=tmp_path, **options):
        return download_data(exchange, symbols, **{"interval": "5m", "url": venue.url, "out": out} | options)

    return download


def read(result):
    paths = {kind: [file.path for file in result.files if file.kind == kind] or None for kind in ("bars", "funding")}
    return load_market(MarketSpec(**paths))


def contents(result):
    return [Path(file.path).read_bytes() for file in result.files]


@pytest.mark.parametrize("exchange", VENUES)
def test_files_load_with_no_options_and_hold_the_venues_values(download, exchange):
    result = download(exchange, ["BTC", "ETH"], start="2025-10-05", end="2025-10-08")
    data = read(result)
    opens = list(range(to_ms("2025-10-05"), to_ms("2025-10-09"), FIVE))
    for coin, table in data.bars.items():
        assert table.open_at.tolist() == opens
        assert table.close_at.tolist() == [at + FIVE for at in opens]
        assert [list(row) for row in zip(*table.columns()[2:], strict=True)] == [candle(coin, at, FIVE) for at in opens]
    assert sorted(data.bars) == ["BTC", "ETH"]
    assert all(payment.rate == rate(payment.at) and payment.at % HOUR_MS == 0 for payment in data.funding)
    assert {payment.at for payment in data.funding} >= {opens[0], opens[-1] + FIVE}
    assert (result.warnings, list(data.warnings)) == ((), [])


def test_a_single_bar_and_extreme_funding_load_with_no_options(download, venue):
    venue.rate = lambda at: -0.015
    assert {each.rate for each in read(download("hyperliquid", start="2025-10-05", end="2025-10-06")).funding} == {
        -0.015
    }
    one = read(download(symbols="ETH", start="2025-10-05T01:00Z", end="2025-10-05T01:05Z")).bars["ETH"]
    assert (one.close_at - one.open_at).tolist() == [FIVE]


@pytest.mark.parametrize("exchange", VENUES)
def test_the_unfinished_bar_is_left_out_even_when_the_local_clock_is_ahead(download, venue, exchange):
    table = read(download(exchange, start="2025-10-10")).bars["BTC"]
    assert table.close_at[-1] == to_ms("2025-10-10T12:00Z")
    venue.now += FIVE
    later = download(exchange, start="2025-10-10")
    assert (later.files[0].new_rows, later.warnings) == (1, ())
    assert set(read(later).bars["BTC"].volume.tolist()) == {10.5}


def test_by_default_it_takes_the_last_thousand_closed_bars(download, venue):
    venue.now = None
    table = read(download(interval="1d", funding=False)).bars["BTC"]
    assert len(table) in (999, 1000)  # a day may have ended within the last second
    assert set(table.volume.tolist()) == {10.5}


def test_a_short_page_is_not_the_end_and_each_starts_after_the_last_stamp(download, venue, throttled):
    venue.page_size, progress = 100, []
    result = download(start="2025-10-05", end="2025-10-05", on_progress=lambda *counts: progress.append(counts))
    start = to_ms("2025-10-05")
    assert result.files[0].rows == 288
    assert [int(each["startTime"]) for each in venue.asked("klines")] == [
        start,
        start + 99 * FIVE + 1,
        start + 199 * FIVE + 1,
    ]
    assert sorted(set(progress)) == [(0, 288), (100, 288), (200, 288), (288, 288)]
    assert len(throttled) == len(venue.requests)


def test_hyperliquid_says_that_it_keeps_only_5000_bars(download):
    result = download("hyperliquid", start="2025-09-01", funding=False)
    assert result.files[0].rows == 4_999
    assert len(result.warnings) == 1
    assert "less history" in result.warnings[0] and "2025-09-23T03:25:00Z" in result.warnings[0]
    assert "5,000" in result.warnings[0]


def test_a_range_that_is_gone_altogether_exits_1_and_writes_no_file(venue, tmp_path):
    range_ = ["--interval", "5m", "--start", "2025-01-01", "--end", "2025-01-02", "--no-funding"]
    done = cli("data", "download", "hyperliquid", "BTC", *range_, "--url", venue.url, "--out", tmp_path, "--json")
    assert (done.code, done.json["missing"], list(tmp_path.iterdir())) == (1, ["BTC"], [])
    assert "no closed 5m bar" in done.err


def test_hyperliquid_funding_is_paged_through_its_change_from_8_hours_to_1(download, venue):
    result = download("hyperliquid", interval="1d", start="2023-06-01", end="2023-07-31")
    eight_hourly = range(to_ms("2023-06-01"), to_ms("2023-06-08"), 8 * HOUR_MS)
    hourly = range(to_ms("2023-06-08"), to_ms("2023-08-01") + 1, HOUR_MS)
    assert [payment.at for payment in read(result).funding] == [*eight_hourly, *hourly]
    assert (len(venue.asked("fundingHistory")), result.warnings) == (3, ())


def test_binance_funding_keeps_each_symbols_own_intervals(download):
    result = download(symbols=["BTC", "ETH"], interval="1d", start="2025-08-01", end="2025-10-05")
    assert [file.rows for file in result.files if file.kind == "funding"] == [66 * 3 + 1, 62 * 3 + 4 * 6 + 1]
    assert result.warnings == ()


def test_gaps_and_unsound_bars_are_reported_and_never_filled(download, venue):
    hole, bad = range(to_ms("2025-10-02"), to_ms("2025-10-07")), to_ms("2025-10-08")
    venue.is_windowed = True
    venue.edit = lambda _, at, values: None if at in hole else [1, 1, 2, 1, 1] if at == bad else values
    result = download(start="2025-10-01", end="2025-10-08", funding=False)
    assert len(read(result).bars["BTC"]) == 3 * 288 - 1
    assert "1 unsound" in result.warnings[0] and "below low" in result.warnings[0]
    assert "1,441 missing, first from 2025-10-02T00:00:00Z to 2025-10-07T00:00:00Z" in result.warnings[1]


def test_the_gaps_of_a_file_are_asked_for_again_when_it_is_continued(download, venue, tmp_path):
    whole = download(out=tmp_path / "whole", start="2025-10-01", end="2025-10-05")
    for path in (Path(file.path) for file in download(start="2025-10-01", end="2025-10-04").files):
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join(lines[:3] + lines[4:7] + lines[9:700] + lines[800:]))
    venue.requests.clear()
    mended = download(start="2025-10-05", end="2025-10-05")
    assert (contents(mended), mended.warnings) == (contents(whole), ())
    assert (mended.files[0].new_rows, len(venue.asked("klines"))) == (103 + 288, 3)


def test_a_gap_that_stays_is_reported_wherever_in_the_file_it_is(download, venue):
    venue.edit = lambda _, at, values: None if at == to_ms("2025-10-04T10:00Z") else values
    download(start="2025-10-04", end="2025-10-04")
    assert "outside the range: 1, first from 2025-10-04T10:00" in download(start="2025-10-05").warnings[0]


def test_mark_prices_that_cannot_be_had_cost_only_a_warning(download, venue):
    venue.trouble = lambda request: (503, {}, "") if request["what"] == "markPriceKlines" else None
    result = download(start="2025-10-10")
    assert "mark prices are incomplete" in result.warnings[0] and "mark =" not in result.spec
    assert "cannot fetch hyperliquid's past mark" in download("hyperliquid", start="2025-10-10", mark=True).warnings[0]
    assert download(start="2025-10-10", mark=False).warnings == ()


def test_bars_that_end_early_are_reported(download, venue):
    venue.edit = lambda _, at, values: values if at < to_ms("2025-10-06") else None
    assert "end at 2025-10-06T00:00:00Z" in download(start="2025-10-05", funding=False).warnings[0]


@pytest.mark.parametrize("exchange", VENUES)
def test_rate_limits_outages_and_maintenance_pages_are_waited_out(download, venue, tmp_path, monkeypatch, exchange):
    expected = contents(download(exchange, out=tmp_path / "calm", start="2025-10-09"))
    troubles = [(429, {"Retry-After": 7}, "{}"), (502, {}, "<html>"), "hang up", "hang up"]
    troubles += [(200, {"Content-Type": "text/html"}, "<html>Back soon"), (200, {"Content-Length": 99}, "[[")]
    venue.trouble = lambda request: (
        troubles.pop(0) if troubles and request["what"] in ("klines", "candleSnapshot") else None
    )
    waits, sleep = [], asyncio.sleep
    monkeypatch.setattr(client.asyncio, "sleep", lambda seconds: waits.append(seconds) or sleep(0))
    assert contents(download(exchange, start="2025-10-09")) == expected
    assert 7 in waits and not troubles


def test_a_reply_that_ccxt_cannot_parse_is_an_error_and_not_a_crash(download, venue):
    venue.trouble = lambda request: (200, {}, '{"a": 1}') if request["what"] == "fundingRate" else None
    with pytest.raises(client.ExchangeError, match="could not read its reply"):
        download()


def test_a_download_that_failed_half_way_continues_after_its_last_whole_row(download, venue, tmp_path):
    whole = download(out=tmp_path / "whole", start="2025-10-05", end="2025-10-09")
    venue.requests.clear()
    venue.trouble = lambda request: (503, {}, "") if len(venue.asked("klines")) > 2 else None
    with pytest.raises(client.ExchangeError, match=r"503.*the same command continues"):
        download(start="2025-10-05", end="2025-10-09")
    (file,) = tmp_path.glob("*.csv")
    file.write_bytes(file.read_bytes()[:-4])
    venue.trouble = lambda request: None
    resumed = download(start="2025-10-05", end="2025-10-09")
    assert contents(resumed) == contents(whole)
    assert resumed.files[0].new_rows == 5 * 288 - 999


def test_a_file_grows_at_either_end_without_a_hole_even_when_interrupted(download, venue, tmp_path):
    whole = download(out=tmp_path / "whole", start="2025-10-01", end="2025-10-09")
    download(start="2025-10-06", end="2025-10-06")
    download(symbols="BTC/USDT:USDT", start="2025-10-09", end="2025-10-09")
    venue.requests.clear()
    venue.trouble = lambda request: (503, {}, "") if len(venue.asked("klines")) > 1 else None
    with pytest.raises(client.ExchangeError):
        download(start="2025-10-02", end="2025-10-02")
    venue.trouble = lambda request: None
    assert contents(download(symbols="btcusdt", start="2025-10-01", end="2025-10-01")) == contents(whole)
    assert not list(tmp_path.glob("*.part"))


@pytest.mark.parametrize("edit", [lambda text: "my own notes", lambda text: text + "total,1\n", lambda text: text[3:]])
def test_a_file_that_someone_changed_is_not_touched(download, edit):
    path = Path(download(start="2025-10-10", funding=False).files[0].path)
    path.write_text(changed := edit(path.read_text()))
    with pytest.raises(InputError, match="not as a download left it"):
        download(start="2025-10-09", funding=False)
    assert path.read_text() == changed


def test_two_downloads_cannot_write_one_file(download, tmp_path):
    with writing(tmp_path / "binanceusdm-BTC-USDT-perp-5m.csv"), pytest.raises(ConflictError, match="Another download"):
        download(start="2025-10-10")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exchange": "hyperliqid"}, "Did you mean 'hyperliquid'"),
        ({"symbols": "BTCC"}, "no market 'BTCC'. Did you mean 'BTC'"),
        ({"symbols": "../BTC"}, "has no market"),
        ({"kind": "spot"}, "no spot market"),
        ({"interval": "7m"}, "no bars of that length. Choose from: 1s, 1m"),
        ({"interval": "0m"}, "no bars of that length"),
        ({"start": "2025-10-09", "end": "2025-10-01"}, "Start earlier"),
        ({"start": "yesterday"}, "not a time"),
        ({"url": "http://me:secret@127.0.0.1:1"}, "without credentials"),
        ({"out": __file__, "start": "2025-10-10"}, "Cannot write"),
    ],
)
def test_a_mistake_names_its_remedy(download, options, message):
    with pytest.raises(InputError, match=message):
        download(**options)


def test_a_refusal_is_not_retried_and_a_blocked_region_is_named(download, venue):
    refusal = (400, {}, '{"code":-1121,"msg":"Invalid symbol."}')
    venue.trouble = lambda request: refusal if request["what"] == "klines" else None
    with pytest.raises(client.ExchangeError, match=r"refused.*Invalid symbol"):
        download()
    assert len(venue.asked("klines")) == 1
    venue.trouble = lambda request: (451, {}, "Unavailable")
    with pytest.raises(client.ExchangeError, match="region"):
        download()


@pytest.mark.parametrize("exchange", ["binance", "bybit", "okx", "kraken", "gate"])
def test_the_url_replaces_every_host_of_an_exchange(download, venue, sent_urls, exchange):
    venue.trouble = lambda request: (503, {}, "")
    with pytest.raises(client.ExchangeError):
        download(exchange)
    assert sent_urls and all(url.startswith(f"{venue.url}/") for url in sent_urls)


def test_the_command_lists_its_files(venue, tmp_path):
    done = cli("data", "download", "hyperliquid", "BTC", "--start", "2025-10-09", "--url", venue.url, "--out", tmp_path)
    assert (done.code, done.err) == (0, "")
    assert "hyperliquid-BTC-USDC-perp-1h.csv" in done.out and "hyperliquid-BTC-USDC-perp-funding.csv" in done.out
    assert f'bars = "{tmp_path}/hyperliquid-BTC-USDC-perp-1h.csv"' in done.out
    assert cli("data", "check", tmp_path / "hyperliquid-BTC-USDC-perp-1h.csv", "--json").json["rows"] == 36

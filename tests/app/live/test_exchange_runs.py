"""Paper runs that poll a stand-in exchange with the real ccxt client."""

import pytest

import backtape
from backtape.api.download import download_data
from backtape.api.lifecycle import resume
from backtape.api.paper import paper
from backtape.events.times import HOUR_MS, MINUTE_MS, to_ms
from support.cli import cli
from support.paper_runs import AGENT, Background, ticks_of, trading_of
from support.servers import wait_for

NOON = to_ms("2025-10-10T12:00Z")
STEP = 30 * MINUTE_MS


@pytest.fixture
def spec(venue, tmp_path):
    (tmp_path / "swing.py").write_text(AGENT)

    def spec(live=(), **market):
        section = {"exchange": "binanceusdm", "url": venue.url, "symbols": ["BTC", "ETH"], "interval": "30m"}
        section |= {"poll": "20ms", "grace": "10m", **dict(live)}
        return {"market": market, "agent": {"python": f"{tmp_path / 'swing.py'}:Swing"}, "live": section}

    return spec


def polled_again(venue, times=8):
    asked = len(venue.requests)
    wait_for(lambda: len(venue.requests) >= asked + times, "more polls")


@pytest.mark.parametrize("exchange", ["hyperliquid", "binanceusdm"])
def test_polling_through_an_outage_and_a_restart_matches_a_backtest_of_the_download(spec, venue, tmp_path, exchange):
    end = "2025-10-11T08:00:00Z"
    with Background(spec({"exchange": exchange}, warmup=5, end=end)) as run:
        for ticks in (1, 2, 3):
            venue.now += STEP
            run.reach(ticks)
        venue.trouble = lambda request: (503, {}, "") if "ETH" in str(request) else None
        venue.now += 10 * STEP
        polled_again(venue, 4)
        assert backtape.status(run.id).ticks_done == 3
        venue.trouble = lambda request: None
        run.reach(13)
    venue.now += 30 * STEP
    live = resume(run.id)
    files = download_data(
        exchange, ["BTC", "ETH"], interval="30m", start="2025-10-10", out=tmp_path, url=venue.url
    ).files
    paths = {kind: [file.path for file in files if file.kind == kind] for kind in ("bars", "funding")}
    backtest = backtape.run(spec(**paths, warmup=5, start="2025-10-10T12:00:00Z", end=end))
    assert {"fill", "funding"} <= {event.type for event in live.events}
    assert ticks_of(run.id) == ticks_of(backtest.run_id)
    assert trading_of(live) == trading_of(backtest)
    assert backtape.replay(run.id, agent=True)


def test_a_tick_waits_for_the_funding_rate_that_is_due_at_its_close(spec, venue):
    venue.funding_lag_ms = 5 * MINUTE_MS
    with Background(spec({"exchange": "hyperliquid"})) as run:
        venue.now += 2 * STEP
        run.reach(1)
        polled_again(venue)
        assert backtape.status(run.id).ticks_done == 1
        venue.now += 5 * MINUTE_MS
        run.reach(2)
    assert [rate.at for rate in ticks_of(run.id)[-1][1].funding] == [NOON + HOUR_MS] * 2


def test_stop_is_heard_during_an_outage(spec, venue):
    with Background(spec()) as run:
        venue.now += STEP
        run.reach(1)
        banned = []
        venue.trouble = lambda request: banned.append(request) or (429, {"Retry-After": 3000}, "{}")
        wait_for(lambda: banned, "a request to be refused")
        assert cli("stop", run.id).code == 0
        assert run.result().metrics["total_ticks"] == 1


def test_history_that_the_exchange_no_longer_has_is_reported(spec, venue):
    venue.edit = lambda coin, at, values: values if at >= NOON - 4 * STEP else None
    result = paper(spec({"symbols": ["BTC"]}, start="2025-08-01", end="2025-10-10T12:00:00Z", warmup=3))
    assert result.metrics["total_ticks"] == 4
    for words in ("fewer bars come before the start", "The bars begin at 2025-10-10T10:00:00Z"):
        assert any(words in warning for warning in result.warnings)


def test_a_range_with_no_bar_fails_and_does_not_wait_for_ever(spec, venue):
    with pytest.raises(backtape.RunUnfinishedError, match="date range is empty"):
        paper(spec({"exchange": "hyperliquid"}, start="2024-01-01", end="2024-01-02"))


@pytest.mark.parametrize(
    ("live", "market", "message"),
    [
        ({"symbols": ["BTX"]}, {}, "no perpetual 'BTX'"),
        ({"interval": "7m"}, {}, "no bars of that length"),
        ({}, {"end": "2025-01-01"}, "leaves no bar"),
        ({}, {"calendar": "XNYS"}, "round the clock"),
    ],
)
def test_what_the_exchange_cannot_serve_is_refused_before_a_run_exists(spec, live, market, message):
    with pytest.raises(backtape.InputError, match=message):
        paper(spec(live, **market), run_id="refused")
    with pytest.raises(backtape.NotFoundError):
        backtape.status("refused")

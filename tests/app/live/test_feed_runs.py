"""Paper runs on published bars, through a real NATS server."""

import csv
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import backtape
from backtape.adapters.specs import load_spec
from backtape.api.paper import paper
from backtape.events.times import HOUR_MS, MINUTE_MS, to_iso, to_ms
from backtape.live.start import prepare_paper
from support.cli import COMMAND, cli, cli_process
from support.exchange_stand_in import candle, rate
from support.paper_runs import AGENT, Background, fresh_name, publish, ticks_of, trading_of, wait_until
from support.servers import Server, kill_embedded, wait_for

T0 = to_ms("2025-10-01")
STEP = 30 * MINUTE_MS
SYMBOLS = {"BTC": "BTC", "a.b > *": "ETH"}  # the second would wreck a subject
FIELDS = ("open", "high", "low", "close", "volume")


def bar(index, symbol="BTC", at=None, length=STEP):
    at = at or T0 + index * STEP
    return {"symbol": symbol, "open_at": at, **dict(zip(FIELDS, candle(SYMBOLS[symbol], at, length), strict=True))}


def records(indices):
    """For each step: a headline, the funding at its close on the hour, and both bars."""
    found = []
    for index in indices:
        close_at = T0 + (index + 1) * STEP
        if index % 5 == 0:
            found.append({"type": "news", "published_at": close_at - 30_000 * (index % 4), "title": f"story {index}"})
        if close_at % HOUR_MS == 0:
            found += [{"type": "funding", "symbol": each, "at": close_at, "rate": rate(close_at)} for each in SYMBOLS]
        found += [bar(index, symbol) for symbol in SYMBOLS]
    return found


def write_files(folder, published):
    paths = {}
    for key, kind in (("bars", None), ("funding", "funding"), ("news", "news"), ("actions", "action")):
        rows = [
            {"time" if name.endswith("at") else name: value for name, value in each.items() if name != "type"}
            for each in published
            if each.get("type") == kind
        ]
        if rows:
            paths[key] = folder / f"{key}.csv"
            with paths[key].open("w", newline="") as file:
                writer = csv.DictWriter(file, list(rows[0]))
                writer.writeheader()
                writer.writerows(rows)
    return paths


@pytest.fixture
def feed():
    return fresh_name()


@pytest.fixture
def spec(tmp_path, feed):
    (tmp_path / "swing.py").write_text(AGENT)

    def spec(live=(), **market):
        section = {"feed": feed, "symbols": list(SYMBOLS), "interval": "30m", "grace": "10m", **dict(live)}
        return {"market": market, "agent": {"python": f"{tmp_path / 'swing.py'}:Swing"}, "live": section}

    return spec


def at(index):
    return to_iso(T0 + index * STEP)


@pytest.mark.parametrize("warmup_from", ["nowhere", "files", "history", "first bars", "before the start"])
def test_the_same_bars_live_and_as_a_backtest_give_the_same_decisions_and_fills(spec, feed, tmp_path, warmup_from):
    warmup, market, first = 0 if warmup_from == "nowhere" else 6, {"end": at(60)}, 0
    start = {"nowhere": 0, "first bars": 6}.get(warmup_from, 10)
    backtest = backtape.run(spec(**write_files(tmp_path, records(range(60))), warmup=warmup, start=at(start)))
    if warmup_from == "files":
        market, first = market | write_files(tmp_path, records(range(10))), 10
    elif warmup_from == "history":
        publish(feed, records(range(first := 10)))
    elif warmup_from == "before the start":
        market["start"] = at(start)
    with Background(spec(warmup=warmup, **market)) as run:
        publish(feed, records(range(first, 30)))
        run.reach(30 - start)
        publish(feed, records(range(30, 65)))
        live = run.result()
    assert {"decision", "fill", "funding"} <= {event.type for event in live.events}
    assert ticks_of(run.id) == ticks_of(backtest.run_id)
    assert trading_of(live) == trading_of(backtest)
    assert live.metrics == backtest.metrics
    assert [warning[:22] for warning in live.warnings] == ["Some ticks were played"]


def test_stock_bars_follow_the_calendar_as_in_a_backtest(spec, feed, tmp_path):
    days = ["2024-11-22", "2024-11-25", "2024-11-26", "2024-11-27", "2024-11-29", "2024-12-02", "2024-12-03"]
    bars = [bar(0, at=to_ms(day)) | {"open_at": day} for day in days]
    dividend = {"type": "action", "symbol": "BTC", "at": "2024-12-02", "split": 1, "dividend": 2.5}
    market = {"kind": "spot", "calendar": "XNYS", "end": "2024-12-03", "adjusted": "none"}
    live = {"symbols": ["BTC"], "interval": "1d"}
    backtest = backtape.run(spec(live, **market, **write_files(tmp_path, [*bars, dividend])))
    with Background(spec(live, **market)) as run:
        publish(feed, [dividend, *bars[:4], bars[0] | {"open_at": "2024-11-28"}, *bars[4:]])
        result = run.result()
    played, expected = ([tick for _, tick in ticks_of(each)] for each in (run.id, backtest.run_id))
    assert [(t.bars, t.reopens_at, len(t.actions)) for t in played] == [
        (t.bars, t.reopens_at, len(t.actions)) for t in expected
    ]
    assert to_iso(played[4].at) == "2024-11-29T18:00:00Z"  # a half day
    assert trading_of(result) == trading_of(backtest)
    assert any("2024-11-28T00:00:00Z is outside" in warning for warning in result.warnings)


def test_it_survives_kills_a_cancel_and_a_bus_restart_with_the_digest_of_a_run_that_never_stopped(
    home, spec, feed, tmp_path
):
    path, run_id = tmp_path / "spec.toml", fresh_name()
    path.write_text(
        f'[market]\nend = {at(40)}\n[agent]\npython = "swing.py:Swing"\n'
        f'[live]\nfeed = "{feed}"\nsymbols = {list(SYMBOLS)}\ninterval = "30m"\ngrace = "10m"\n'
    )

    def ended_by(number, arguments, ticks):
        process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        try:
            wait_until(run_id, lambda status: status.status == "running" and status.ticks_done == ticks)
            process.send_signal(number)
            return process.communicate(timeout=120)[1].decode()
        finally:
            process.kill()
            process.wait()

    published = records(range(40))
    cut = published.index(bar(11)) + 1  # between a tick's two bars, and after its funding
    assert f"backtape.feed.{feed}" in ended_by(signal.SIGKILL, ["paper", path, "--id", run_id], 0)
    publish(feed, published[:cut])
    assert cli_process("resume", run_id, KILL_AT=at(7)).code == -signal.SIGKILL  # with later ticks stored but unplayed
    assert backtape.status(run_id).status == "error"
    publish(feed, published[cut : published.index(bar(20))])
    said = ended_by(signal.SIGINT, ["resume", run_id], 20)
    assert all(words in said for words in (f"backtape.feed.{feed}", "(market)", "is cancelled")), said
    with Background(resume=run_id) as run:
        publish(feed, records(range(15, 30)))  # a publisher that restarted
        run.reach(30)
        kill_embedded(home)
        publish(feed, records(range(30, 40)))
        resumed = run.result()
    other = fresh_name()
    publish(other, published)
    assert resumed.digest == paper(spec({"feed": other}, start=at(0), end=at(40))).digest
    assert len(resumed.equity) == 40 and len(resumed.warnings) == 1


def test_it_outwaits_a_server_that_is_down_for_longer_than_the_bus_patience(spec, feed, tmp_path, monkeypatch, capsys):
    with Server(tmp_path / "server") as server:
        monkeypatch.setenv("BACKTAPE_NATS_URL", server.url)
        monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "3")
        with Background(spec(end=at(8))) as run:
            publish(feed, records(range(4)))
            run.reach(4)
            server.kill()
            wait_for(lambda: "bus_unavailable" in capsys.readouterr().err, "the run to miss its server")
            server.start()
            publish(feed, records(range(4, 8)))
            assert run.result().metrics["total_ticks"] == 8


def test_the_example_publisher_drives_the_example_spec():
    folder = Path(__file__).parents[3] / "examples" / "paper"
    with Background(folder / "spec.toml") as run:
        url = cli("bus", "url").out.strip()
        subprocess.run([sys.executable, folder / "publisher.py", url, "--bars", "2"], check=True, timeout=120)
        run.reach(2)
        assert cli("stop", run.id).code == 0
        assert run.result().metrics["total_ticks"] == 2


def test_its_log_verifies_replays_forks_and_exports(spec, feed, tmp_path):
    publish(feed, records(range(30)))
    result = paper(spec(start=at(5), end=at(30), warmup=5))
    assert backtape.verify(result.run_id) and backtape.replay(result.run_id)
    assert backtape.replay(result.run_id, agent=True)
    fork = cli("fork", result.run_id, "--at", at(10), "--set", "broker.taker_bps=50", "--json").json
    assert fork["status"] == "complete" and fork["metrics"]["total_fees_usd"] > result.metrics["total_fees_usd"]
    assert cli("export", result.run_id, tmp_path / "run.tape").code == 0
    assert cli("rm", result.run_id).code == 0
    assert cli("import", tmp_path / "run.tape", "--json").json["digest"] == result.digest
    assert backtape.replay(result.run_id)


@pytest.mark.parametrize("ticks", [0, 8])
def test_stop_completes_it_while_the_feed_is_idle(spec, feed, ticks):
    with Background(spec()) as run:
        publish(feed, [b"[]", *records(range(ticks))])
        run.reach(ticks)
        assert cli("stop", run.id).code == 0
        result = run.result()
    assert [event.type for event in result.events if "run_" in event.type] == [
        "run_started",
        "run_stopping",
        "run_completed",
    ]
    assert result.metrics["total_ticks"] == ticks
    assert backtape.replay(run.id, agent=True)


@pytest.mark.parametrize("ticks", [0, 3])
def test_cancel_ends_it_while_the_feed_is_idle_and_resume_listens_again(spec, feed, ticks):
    with Background(spec(end=at(6))) as run:
        publish(feed, [b"[]", *records(range(ticks))])
        run.reach(ticks)
        assert cli("cancel", run.id).code == 0
        with pytest.raises(backtape.RunUnfinishedError, match="is cancelled"):
            run.result()
    with Background(resume=run.id) as resumed:
        publish(feed, records(range(ticks, 6)))
        assert resumed.result().metrics["total_ticks"] == 6


def test_bad_records_are_dropped_and_the_run_says_so(spec, feed):
    good = bar(1)
    bad = [b"\xff", b"", b"[" * 100_000, 7, {"type": "trade"}, good | {"high": 1}, good | {"close": "nan"}]
    bad += [good | {"open_at": T0 // 1000}, good | {"close_at": T0 + 9 * STEP}, good | {"volume": None}]
    bad += [good | {"close": good["low"], "closed": False}, bar(0, at=to_ms("2200-01-01")), good | {"symbol": "DOGE"}]
    quoted = {name: str(value) for name, value in good.items()} | {"close_at": T0 + 2 * STEP - 1, "trades": 5}
    with Background(spec({"symbols": ["BTC"]}, end=at(3))) as run:
        publish(feed, [bar(0), *bad, [quoted, bar(2)]])
        result = run.result()
    assert [tick.bars[0].close for _, tick in ticks_of(run.id)] == [bar(index)["close"] for index in range(3)]
    for words in ("malformed records", "before their time", "No funding rate has come for BTC"):
        assert any(words in warning for warning in result.warnings)
    assert backtape.load(run.id).warnings == result.warnings


def test_a_missing_bar_is_waited_for_then_reported_and_dropped_when_it_comes(spec, feed):
    with Background(spec({"grace": "50ms", "funding": False}, end=at(3))) as run:
        publish(feed, [[bar(0), bar(0, "a.b > *"), bar(1)]])
        run.reach(2)
        publish(feed, [[bar(1, "a.b > *"), bar(2), bar(2, "a.b > *")]])
        result = run.result()
    assert [len(tick.bars) for _, tick in ticks_of(run.id)] == [2, 1, 2]
    assert any(f"a.b > * has no bar from {at(1)} to {at(2)}" in warning for warning in result.warnings)
    assert any("after their tick had been played" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("live", "message"),
    [
        ({"feed": None}, "needs one source"),
        ({"exchange": "hyperliquid"}, "needs one source"),
        *(({"feed": name}, "not a valid live.feed") for name in ("a.b", ">", "*", "a b", "x\r\nPUB y", "")),
        ({"symbols": []}, "live.symbols is missing"),
        ({"interval": None}, "live.interval is missing"),
        ({"interval": "0s"}, "from 1s to 1w"),
        ({"grace": "soon"}, "live.grace"),
        ({"intervall": "5m"}, "interval"),
    ],
)
def test_a_mistake_in_the_live_section_names_its_remedy(spec, live, message):
    with pytest.raises(backtape.InputError, match=message):
        paper(spec(live))


def test_warm_up_files_of_another_bar_length_are_refused(spec, tmp_path):
    with pytest.raises(backtape.InputError, match="has 30m bars of BTC, and the live ones last 5m"):
        paper(spec({"interval": "5m"}, **write_files(tmp_path, records(range(10)))))


def test_a_model_with_no_budget_needs_consent(spec):
    with pytest.raises(backtape.InputError, match=r"no limit on the cost\. Set model\.max_usd"):
        paper(spec() | {"model": {"name": "any", "base_url": "http://127.0.0.1:1/v1"}})


def test_a_benchmark_is_one_of_the_symbols_or_is_warned_of(spec, tmp_path):
    assert prepare_paper(load_spec(spec(benchmark="BTC"))).run.market.benchmark.name == "BTC"
    from_file = prepare_paper(load_spec(spec(benchmark=write_files(tmp_path, [bar(0), bar(1)])["bars"])))
    assert from_file.run.market.benchmark is None and "measured against buy-and-hold" in from_file.live.warnings[0]

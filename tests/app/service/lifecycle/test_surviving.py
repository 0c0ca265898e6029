"""Real processes and real servers, killed. BACKTAPE_SOAK=1 makes it the long form."""

import signal
import time
from collections import Counter
from itertools import count
from random import Random

import pytest

import backtape
from support.cli import cli
from support.servers import AckLosingProxy, Cluster, Server, kill_embedded, wait_for
from support.stored_runs import (
    SEED,
    SOAK,
    assert_as_if_unbroken,
    hurry,
    on_bus,
    state_of,
    wait_for_mark,
    wait_for_ticks,
)

pytestmark = [pytest.mark.timeout(3_600)] if SOAK else []


@pytest.fixture
def server(tmp_path, monkeypatch, unbroken, short):
    with Server(tmp_path / "server") as running:
        monkeypatch.setenv("BACKTAPE_NATS_URL", running.url)
        yield running


def test_a_runner_killed_at_random_points_ends_with_the_unbroken_digest(start, spec, unbroken, run_id):
    random, kills, last_tick = Random(SEED), Counter(), unbroken.info.ticks_total
    for runs in count(1):
        name = f"{run_id}-{runs}"
        # The first kill is aimed at the storing of the ticks, and the last at the completion.
        for tick in (0, *sorted(random.sample(range(1, last_tick), 3)), last_tick):
            arguments = ("resume", name) if state_of(name) else ("run", spec, "--id", name)
            command = start(*arguments, MARK_AT=tick)
            wait_for_mark(command)
            time.sleep(random.uniform(0, 0.06 if tick else 0.3))
            if command.kill():
                stored = on_bus(lambda bus, name=name: bus.control.get(name))
                kills[stored[0].status if stored else "not yet created"] += 1
                assert not stored or state_of(name).status in ("error", "complete")
        backtape.resume(name) if state_of(name) else backtape.run(spec, run_id=name)
        assert_as_if_unbroken(name, unbroken)
        if kills.total() >= (250 if SOAK else 4):
            break
    print(f"\n{kills.total()} kills of the runner over {runs} runs, while it was: {dict(kills)}")


def test_a_run_carries_on_through_kills_of_its_server(start, spec, unbroken, server):
    random, kills = Random(SEED), 0
    for runs in count(1):
        command = start("run", spec, "--id", f"r{runs}", MARK_AT=random.choice([0, 4_000, 8_000]), CRAWL_FROM=8_500)
        wait_for_mark(command)
        for _ in range(2):
            time.sleep(random.uniform(0, 0.15))
            wait_for(lambda: "state" in server.ask("$JS.API.STREAM.INFO.BACKTAPE_RUNS"), "the streams")
            server.restart()
            kills += 1
        hurry(command)
        assert (finished := command.wait()).code == 0, finished.err
        assert_as_if_unbroken(f"r{runs}", unbroken)
        if kills >= (50 if SOAK else 2):
            break
    print(f"\n{kills} kills of the server over {runs} runs")


def test_a_run_starts_its_embedded_server_again(start, short_spec, short, home):
    command = start("run", short_spec, "--id", "a", CRAWL_FROM=300)
    wait_for_ticks(command, "a", 300)
    kill_embedded(home)
    hurry(command)
    assert command.wait().code == 0
    assert_as_if_unbroken("a", short)


def test_a_run_whose_server_stays_down_says_so_and_can_be_resumed(start, short_spec, short, server):
    command = start("run", short_spec, "--id", "a", CRAWL_FROM=300, BACKTAPE_BUS_PATIENCE=0.5)
    wait_for_ticks(command, "a", 300)
    server.kill()
    finished = command.wait()
    assert (finished.code, "was unavailable" in finished.err, "Traceback" in finished.err) == (1, True, False)
    server.start()
    assert backtape.status("a").status == "error"
    backtape.resume("a")
    assert_as_if_unbroken("a", short)


@pytest.mark.parametrize(("stream", "skip"), [("RUNS", 0), ("RUNS", 2), ("CONTROL", 0), ("CONTENT", 1)])
def test_a_lost_acknowledgement_repeats_nothing(spec, unbroken, server, monkeypatch, stream, skip):
    with AckLosingProxy(server) as proxy:
        monkeypatch.setenv("BACKTAPE_NATS_URL", proxy.url)
        proxy.swallow_next_ack(f"BACKTAPE_{stream}", skip=skip)
        progress = []
        backtape.run(spec, run_id="a", on_progress=lambda done, _: progress.append(done))
        assert (proxy.swallowed, progress) == (1, sorted(progress))  # starting again would hide a lost commit
        assert_as_if_unbroken("a", unbroken)


def test_a_live_writer_is_fenced_off_and_stops_cleanly(start, short_spec, short, run_id):
    old = start("run", short_spec, "--id", run_id, CRAWL_FROM=300)
    wait_for_ticks(old, run_id, 300)
    backtape.resume(run_id)
    finished = old.wait()
    assert (finished.code, "taken over" in finished.err, "Traceback" in finished.err) == (1, True, False)
    assert_as_if_unbroken(run_id, short)


def test_a_frozen_writer_that_wakes_adds_nothing(start, spec, unbroken, run_id):
    old = start("run", spec, "--id", run_id, CRAWL_FROM=3_000)
    wait_for_ticks(old, run_id, 3_000)
    old.send(signal.SIGSTOP)
    backtape.resume(run_id)
    hurry(old)
    old.send(signal.SIGCONT)
    assert "taken over" in old.wait().err
    assert_as_if_unbroken(run_id, unbroken)


def test_writers_that_resume_at_once_leave_one_log(start, spec, unbroken, run_id):
    for name in (f"{run_id}-{index}" for index in range(10 if SOAK else 1)):
        first = start("run", spec, "--id", name, CRAWL_FROM=500)
        wait_for_ticks(first, name, 500)
        hurry(first)
        endings = [command.wait() for command in [first, start("resume", name), start("resume", name)]]
        assert all(ending.code == 0 or "taken over" in ending.err for ending in endings), endings
        assert_as_if_unbroken(name, unbroken)


def test_eight_commands_start_together_on_an_empty_home(start, short_spec, short, home, tmp_path):
    arguments = [("run", short_spec, "--id", name, "--json") for name in "abcdee"] + [("runs",), ("reclaim",)]
    commands = [start(*each, HELD_UNTIL=tmp_path / "go") for each in arguments]
    (tmp_path / "go").touch()
    endings = [command.wait() for command in commands]
    (refused,) = [ending for ending in endings if ending.code]
    assert (refused.code, "There is a run 'e' already" in refused.err) == (2, True)
    assert sorted(run.run_id for run in backtape.runs()) == list("abcde")
    for name in "abcde":
        assert_as_if_unbroken(name, short)


def test_a_full_store_ends_in_an_error_that_removing_a_run_cures(start, spec, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "5")
    with Server(tmp_path / "server") as server:
        monkeypatch.setenv("BACKTAPE_NATS_URL", server.url)
        backtape.run(spec, run_id="old")
        log_bytes = server.ask("$JS.API.STREAM.INFO.BACKTAPE_RUNS")["state"]["bytes"]
        server.store_limit_bytes = server.ask("$JS.API.INFO")["storage"] + log_bytes // 2
        server.restart()
        finished = start("run", spec, "--id", "new").wait()
        assert (finished.code, "is full" in finished.err, "Traceback" in finished.err) == (1, True, False), finished
        assert backtape.status("new").status == "error"
        assert 0 < backtape.verify("new").events < len(unbroken.events)
        assert cli("rm", "old").code == 0
        backtape.resume("new")
        assert_as_if_unbroken("new", unbroken)
        backtape.remove("new")
        assert backtape.reclaim().segments == sum(event.type == "ticks_replayed" for event in unbroken.events)


def test_a_run_outlives_the_leader_of_a_three_node_cluster(start, spec, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("BACKTAPE_NATS_REPLICAS", "3")
    monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "90")
    random, kills = Random(SEED), 5 if SOAK else 1
    with Cluster(tmp_path / "cluster") as cluster:
        monkeypatch.setenv("BACKTAPE_NATS_URL", cluster.url)
        for name in (f"r{index}" for index in range(kills)):
            command = start("run", spec, "--id", name, CRAWL_FROM=(tick := random.randrange(500, 5_000)))
            wait_for_ticks(command, name, tick)
            assert cluster.leader().ask("$JS.API.STREAM.INFO.BACKTAPE_RUNS")["config"]["num_replicas"] == 3
            killed = cluster.kill_leader()
            hurry(command)
            assert (finished := command.wait()).code == 0, finished.err
            assert_as_if_unbroken(name, unbroken)
            killed.start()
    print(f"\n{kills} kills of a cluster's leader")

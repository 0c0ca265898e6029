"""Real worker processes on a real server."""

import os
import random
import shutil
import signal
import sys
import threading
import time
from contextlib import suppress

import psutil
import pytest

import backtape
from backtape.adapters.bus.embedded import running_url
from backtape.adapters.specs import load_spec, with_settings
from backtape.events.control import HELD
from backtape.pool.backlog import Backlog
from support.cli import cli
from support.servers import Server, wait_for
from support.stored_runs import SEED, SOAK, on_bus, state_of


def holders():
    """The pid that holds each run, and the run's state."""
    backlog = on_bus(lambda bus: Backlog(bus).refresh())
    return {state.owner.pid: state for state in backlog.runs.values() if state.status in HELD}


def signal_family(worker, number):
    """As when a whole machine freezes or wakes."""
    worker.send_signal(number)
    for child in worker.children():
        with suppress(psutil.NoSuchProcess):
            child.send_signal(number)


def test_fifty_runs_on_four_workers_survive_random_kills_and_a_freeze(spec, pool, monkeypatch):
    variants = [with_settings(load_spec(spec), {"agent.params.qty": 1 + number / 10}) for number in range(10)]
    expected = [backtape.run(variant).digest for variant in variants] * 5
    assert len(set(expected)) == 10
    monkeypatch.setenv("BACKTAPE_MAX_WORKERS", "0")
    run_ids = [backtape.submit(variant).run_id for variant in variants * 5]
    for name, value in {"MAX_WORKERS": "4", "STALE_AFTER": "6", "HEARTBEAT": "0.5", "IDLE_EXIT": "0.5"}.items():
        monkeypatch.setenv(f"BACKTAPE_{name}", value)
    monkeypatch.setenv("SLOW_UNTIL", str(hurry := spec.with_name("hurry")))
    chance, results, sizes, frozen = random.Random(SEED), [], [], None
    waiting = threading.Thread(target=lambda: results.extend(backtape.wait(run_ids, timeout=150)), daemon=True)
    waiting.start()

    def freeze_one():
        """Stopped first and checked after, so that it is certain to be holding the run."""
        sizes.append(len(backtape.workers()))
        unharmed = {pid for pid, state in holders().items() if not state.deaths}
        if not (fit := [each for each in pool.processes() if each.pid in unharmed and each != frozen]):
            return None
        signal_family(process := chance.choice(fit), signal.SIGSTOP)
        time.sleep(0.1)  # for a write that it had already sent
        if (state := holders().get(process.pid)) and not state.deaths:
            return process, state.run_id
        signal_family(process, signal.SIGCONT)
        return None

    def pick_a_victim():
        wait_for(lambda: len(holders()) > 1, "several workers to be busy", every_s=0.1)
        time.sleep(chance.uniform(0, 1))
        return wait_for(freeze_one, "a busy worker", every_s=0.1)

    frozen, frozen_run = pick_a_victim()
    hit = [frozen_run]
    for _ in range(8 if SOAK else 2):
        process, run_id = pick_a_victim()
        process.kill()
        hit.append(run_id)
    hurry.touch()
    wait_for(lambda: state_of(frozen_run).deaths, "the frozen worker's run to be taken away", every_s=0.2)
    signal_family(frozen, signal.SIGCONT)
    waiting.join()

    assert [result.digest for result in results] == expected
    assert all(state_of(run_id).deaths >= 1 for run_id in hit)
    for result in results:
        assert backtape.verify(result.run_id).ok
        assert [event.type for event in result.events].count("run_completed") == 1
    assert max(sizes) <= 4
    pool.wait_until_empty()
    assert backtape.workers() == []


def test_a_worker_that_shares_no_folder_with_the_submitter(spec, pool, tmp_path, monkeypatch):
    expected = backtape.run(spec)
    with Server(tmp_path / "server") as server:
        monkeypatch.setenv("BACKTAPE_NATS_URL", server.url)
        monkeypatch.setenv("BACKTAPE_LAUNCHER", "none")
        run = backtape.submit(spec)
        backtape.submit(with_settings(load_spec(spec), {"agent.params.fate": "linger"}))
        shutil.rmtree(spec.parent)
        (elsewhere := tmp_path / "elsewhere").mkdir()
        folders = {"HOME": str(elsewhere), "BACKTAPE_HOME": str(elsewhere / "home")}
        worker = pool.start_worker(cwd=elsewhere, **folders, BACKTAPE_IDLE_EXIT="0.2")
        assert worker.wait(120) == 0  # though an agent left a thread running
        shutil.rmtree(elsewhere)
        result = backtape.wait(run)
    assert (result.digest, result.metrics) == (expected.digest, expected.metrics)


def test_a_local_worker_has_no_secret_on_its_command_line_and_hands_back_on_sigterm(spec, pool, gate, monkeypatch):
    expected = backtape.run(spec)
    monkeypatch.setenv("GATE", str(gate.path))
    backtape.submit(spec, run_id="a")
    wait_for(gate.is_reached, "the run to be under way")
    [listed], [process] = cli("workers", "--json").json, pool.processes()
    assert (listed["pid"], listed["run_id"], listed["status"]) == (process.pid, "a", "busy")
    assert process.cmdline() == [sys.executable, "-P", "-m", "backtape", "worker"]

    process.terminate()
    pool.wait_until_empty()
    assert (state_of("a").status, state_of("a").deaths, backtape.workers()) == ("queued", 0, [])
    gate.open()
    assert backtape.wait("a").digest == expected.digest


def test_stopping_the_bus_ends_its_workers_first(spec, pool, gate, home, monkeypatch):
    monkeypatch.setenv("GATE", str(gate.path))
    backtape.submit(spec, run_id="a")
    wait_for(gate.is_reached, "the run to be under way")
    assert cli("bus", "stop").code == 0
    assert not pool.processes() and running_url(home) is None
    assert (state_of("a").status, state_of("a").deaths) == ("queued", 0)


def test_a_cpu_bound_run_outlasts_the_stale_limit_beside_an_idle_sibling(spec, pool, gate, monkeypatch):
    expected = backtape.run(spec)
    for name, value in {"LAUNCHER": "none", "STALE_AFTER": "3", "HEARTBEAT": "0.2"}.items():
        monkeypatch.setenv(f"BACKTAPE_{name}", value)
    backtape.submit(spec, run_id="a")
    busy = pool.start_worker(GATE=str(gate.path), SPIN="1")
    wait_for(gate.is_reached, "the run to be under way")
    held, sibling = state_of("a"), pool.start_worker()
    wait_for(lambda: len(backtape.workers()) == 2, "the sibling to join", every_s=0.2)
    wait_for(lambda: state_of("a").at > held.at + 3_300, "heartbeats past the stale limit", every_s=0.2)
    assert (state_of("a").owner, state_of("a").deaths) == (held.owner, 0)
    assert {worker.pid: worker.run_id for worker in backtape.workers()} == {busy.pid: "a", sibling.pid: None}

    busy.send_signal(signal.SIGSTOP)
    assert backtape.wait("a").digest == expected.digest
    finished = state_of("a")
    gate.open()
    busy.send_signal(signal.SIGCONT)
    wait_for(lambda: len(backtape.workers()) == 2, "the frozen worker to wake", every_s=0.2)
    for worker in (busy, sibling):
        worker.terminate()
    assert (busy.wait(), sibling.wait()) == (0, 0)
    assert state_of("a") == finished and backtape.verify("a").digest == expected.digest


def test_a_run_that_kills_its_workers_does_not_take_the_pool_down(spec, pool):
    backtape.submit(with_settings(load_spec(spec), {"agent.params.fate": "crash"}), run_id="poison")
    backtape.submit(spec, run_id="sound")
    waited = cli("wait", "poison", "sound", "--json")
    assert [run["status"] for run in waited.json] == ["error", "complete"]
    assert waited.code == 1 and "3 workers died" in waited.err


def test_a_worker_that_dies_as_it_starts_is_quoted(spec, pool, tmp_path, monkeypatch):
    broken = tmp_path / "python"
    broken.write_text("#!/bin/sh\necho 'No module named backtape' >&2\nexit 1\n")
    broken.chmod(0o700)
    backtape.runs()  # starts the bus, which needs the real Python
    monkeypatch.setattr(sys, "executable", str(broken))
    backtape.submit(spec, run_id="a")
    wait_for(lambda: not backtape.workers(), "the worker to die")
    assert "No module named backtape" in cli("wait", "a", "--timeout", 0).err
    assert state_of("a").status == "queued"


def test_bad_data_leaves_no_worker_behind(spec, pool, home):
    (spec.parent / "bars.csv").write_text("no,bars,here\n")
    with pytest.raises(backtape.InputError):
        backtape.submit(spec)
    assert not pool.processes() and not [name for name in os.listdir(home / "workers") if name.endswith(".log")]

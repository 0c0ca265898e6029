"""A whole bus to a folder and back, and the copy that a paid run makes of itself."""

import shutil

import pytest

import backtape
from backtape.adapters.bus import stop_embedded
from backtape.adapters.model.stand_in import StandIn
from backtape.service.store.skills import list_skills
from support.cli import cli
from support.servers import Server
from support.skills import HOLD, billed, settled, spec_of
from support.stored_runs import hurry, on_bus, wait_for_ticks


def lose_the_store(home):
    stop_embedded(home)
    shutil.rmtree(home / "bus")


def test_a_home_is_backed_up_while_it_runs_and_restored_on_a_teams_bus(
    start, short_spec, short, home, tmp_path, monkeypatch
):
    backtape.run(short_spec, run_id="done")
    on_bus(lambda bus: bus.state.put("sweep.s", b"{}"))
    on_bus(lambda bus: bus.feeds.publish("prices", b'{"close":1}'))
    running = start("run", short_spec, "--id", "running", CRAWL_FROM=300)
    wait_for_ticks(running, "running", 300)
    assert cli("backup", tmp_path / "copy", "--json").json["runs"] == 2
    hurry(running)
    assert running.wait().code == 0
    assert backtape.restore(tmp_path / "copy").unchanged == 2  # the finished run is not put back to its copy
    before = backtape.status("done")
    with Server(tmp_path / "server") as server:
        monkeypatch.setenv("BACKTAPE_NATS_URL", server.url)
        assert "Restored runs: 2 (running, done), records: 1." in cli("restore", tmp_path / "copy").out
        assert (backtape.status("done"), backtape.status("running").status) == (before, "error")
        assert backtape.resume("running").digest == short.digest
        assert on_bus(lambda bus: bus.feeds.names()) == {"prices"}
        assert [backtape.backup(tmp_path / "copy").copied for _ in range(2)] == [1, 0]


def test_a_paid_run_copies_itself_when_it_pauses_and_ends_and_rm_removes_the_copy(home, short_spec):
    backtape.run(short_spec, run_id="free")
    with StandIn(lambda request: billed(HOLD, prompt_tokens=1, completion_tokens=1, cost=1.0)) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(max_usd=1.5)), run_id="paid", yes=True)
        lose_the_store(home)
        assert (backtape.restore().restored, backtape.status("paid").status) == (["paid"], "paused")
        assert backtape.verify("paid").digest == paused.digest
        whole = backtape.resume("paid", {"model.max_usd": 100})
        assert len(stand_in.requests) == 3
    lose_the_store(home)
    assert cli("restore").code == 0
    assert backtape.replay("paid", agent=True).digest == whole.digest
    backtape.remove("paid")
    assert (list(home.glob("backup/*/*")), backtape.restore().restored) == ([], [])


def test_a_backup_keeps_what_the_bus_has_lost_and_mends_its_own_rot(home, tmp_path):
    with StandIn(lambda request: HOLD) as stand_in:
        digest = backtape.run(spec_of(stand_in.model()), run_id="a", yes=True).digest
    folder = tmp_path / "copy"
    backtape.backup(folder)
    (segment,) = folder.glob("ticks/*")
    sound = segment.read_bytes()
    segment.write_bytes(sound[:-9])
    assert backtape.backup(folder) and segment.read_bytes() == sound
    lose_the_store(home)
    assert backtape.backup(folder).runs == 1
    segment.write_bytes(sound[:-9])
    refused = cli("restore", folder)
    assert (refused.code, f"{segment} cannot be read" in refused.err, backtape.runs()) == (1, True, [])
    segment.write_bytes(sound)
    assert backtape.restore(folder) and backtape.verify("a").digest == digest
    assert [version.name for version in on_bus(list_skills)] == ["test-skill"]


def test_restoring_replaces_no_other_run_and_brings_back_no_removed_user(home, short_spec, tmp_path):
    backtape.run(short_spec, run_id="a")
    for name in ("ann", "bob"):
        on_bus(lambda bus, name=name: bus.state.put(f"users.{name}", b"{}"))
    backtape.backup(tmp_path)
    backtape.remove("a")
    on_bus(lambda bus: bus.state.delete("users.bob"))
    newer = backtape.run(short_spec, run_id="a").info.created_at
    restored = backtape.restore(tmp_path)
    assert (restored.restored, restored.records, backtape.status("a").created_at) == ([], 0, newer)
    assert "Another run has the id a" in restored.warnings[0]


def test_a_folder_that_is_no_backup_is_refused(tmp_path):
    with pytest.raises(backtape.NotFoundError, match="There is no backup in"):
        backtape.restore(tmp_path)
    (tmp_path / "file").touch()
    assert "cannot back up there" in cli("backup", tmp_path / "file").err

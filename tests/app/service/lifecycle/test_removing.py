import asyncio
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

import backtape
from backtape.adapters.bus.control import Control
from backtape.adapters.bus.layout import CONTENT
from backtape.adapters.bus.log import Log
from backtape.service.lifecycle.remove import reclaim_content
from support.bus_records import entries
from support.cli import cli
from support.projects import write_project
from support.stored_runs import assert_as_if_unbroken, hurry, on_bus, state_of, wait_for_ticks


@pytest.fixture
def tiny(tmp_path):
    return write_project(tmp_path / "tiny")


def test_a_removed_run_is_gone_and_its_id_is_free(tiny, short_spec, short, run_id):
    backtape.run(tiny, run_id=run_id)
    assert cli("rm", run_id, "no-such-run").code == 2 and state_of(run_id)
    assert cli("rm", run_id, "--json").json == {"removed": [run_id]}
    assert run_id not in [run.run_id for run in backtape.runs()]
    assert (cli("status", run_id).code, on_bus(lambda bus: bus.log.tail(run_id)).events) == (2, 0)
    backtape.run(short_spec, run_id=run_id)
    assert_as_if_unbroken(run_id, short)


def test_a_run_that_is_under_way_is_removed_only_by_force(start, short_spec, run_id):
    command = start("run", short_spec, "--id", run_id, CRAWL_FROM=100)
    wait_for_ticks(command, run_id, 100)
    assert "Cancel it first" in cli("rm", run_id).err
    assert cli("rm", run_id, "--force").code == 0
    assert "Traceback" not in command.wait().err
    assert (state_of(run_id), on_bus(lambda bus: bus.log.tail(run_id)).events) == (None, 0)


def test_an_interrupted_removal_shows_and_can_be_repeated(tiny, run_id, monkeypatch):
    async def interrupted(*_):
        raise backtape.BusError("the server went away")

    backtape.run(tiny, run_id=run_id)
    with monkeypatch.context() as patch:
        patch.setattr(Log, "purge", interrupted)
        assert cli("rm", run_id).code == 2
    assert f"backtape rm {run_id}" in backtape.status(run_id).error
    assert cli("resume", run_id).code == 2
    backtape.remove(run_id)
    assert state_of(run_id) is None


def test_events_left_under_a_removed_id_never_join_a_new_run(tiny, run_id):
    digest = backtape.run(tiny, run_id=run_id).digest
    backtape.remove(run_id)
    on_bus(lambda bus: bus.log.writer(run_id).commit(entries(1, 2)))
    assert f"backtape rm {run_id}" in cli("run", tiny, "--id", run_id).err
    backtape.remove(run_id)
    assert backtape.run(tiny, run_id=run_id).digest == digest


def test_reclaiming_frees_only_what_nothing_refers_to(start, tiny, spec, unbroken, home):
    for name in ("a", "b"):
        backtape.run(tiny, run_id=name)
    command = start("run", spec, "--id", "live", CRAWL_FROM=100)  # two of its segments are not in its log yet
    wait_for_ticks(command, "live", 100)
    backtape.remove("a")
    assert (backtape.reclaim().bytes, backtape.verify("b").ok) == (0, True)
    backtape.remove("b")
    foreseen, freed = (cli("reclaim", "--json", *flags).json for flags in (["--dry-run"], []))
    assert foreseen == freed | {"dry_run": True} and (freed["segments"], freed["blobs"]) == (1, 2)
    assert backtape.reclaim().bytes == 0
    hurry(command)
    assert command.wait().code == 0
    assert_as_if_unbroken("live", unbroken)


def test_ticks_that_are_stored_but_not_yet_named_by_their_run_are_not_reclaimed(tiny, home, tmp_path, monkeypatch):
    put, reclaims = Control.put, []

    async def put_after_a_reclaim(control, state, revision):
        if state.type in ("created", "claimed"):
            reclaims.append(other_thread.submit(backtape.reclaim))
            await asyncio.to_thread(wait, reclaims, 0.5)  # it has to be kept waiting
        return await put(control, state, revision)

    monkeypatch.setattr(Control, "put", put_after_a_reclaim)
    with ThreadPoolExecutor(1) as other_thread:
        digest = backtape.run(tiny, run_id="a").digest
        assert reclaims[0].result().bytes == 0
        backtape.export_run("a", tmp_path / "a.backtape")
        backtape.remove("a")
        assert backtape.reclaim().segments == 1
        backtape.import_run(tmp_path / "a.backtape")
        assert (reclaims[1].result().bytes, backtape.verify("a").digest) == (0, digest)


async def test_content_that_any_record_names_is_kept_with_all_that_it_names(bus):
    ticks, _ = [await bus.content.put("ticks", data) for data in (b"wanted", b"stray")]
    listing = await bus.content.put("blob", b'{"segments":["%b"]}' % ticks.encode())
    await bus.state.put("sweep.a", b'{"market":"%b"}' % listing.encode())
    assert (await reclaim_content(bus)).bytes == len(b"stray")
    assert await bus.content.names("ticks") == {ticks}

    await bus.client.jetstream().publish(f"backtape.blob.{listing}", b"garbled")
    with pytest.raises(backtape.DamageError, match="Nothing was reclaimed"):
        await reclaim_content(bus)
    assert await bus.content.names("ticks") == {ticks}

    await bus.state.delete("sweep.a")
    await reclaim_content(bus)
    assert (await bus.client.jetstream().stream_info(CONTENT)).state.messages == 0

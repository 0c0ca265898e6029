"""Harm done to a real store, which `verify` has to locate and an export has to mend."""

import pytest

import backtape
from backtape.adapters.bus import stop_embedded
from backtape.adapters.bus.layout import CONTENT, RUNS
from backtape.events.run import Fill, Funding, TicksReplayed
from backtape.events.times import to_iso
from support.cli import cli
from support.stored_runs import on_bus, state_of


@pytest.fixture(scope="module")
def backup(short, tmp_path_factory):
    path = tmp_path_factory.mktemp("backup") / "a.backtape"
    backtape.export_run(short.run_id, path)
    return path


@pytest.fixture
def victim(backup, short, home, short_spec):
    """Run "a" in a store of its own."""
    backtape.import_run(backup, run_id="a")
    return short


def purge(stream, subject, **bounds):
    on_bus(lambda bus: bus.client.jetstream().purge_stream(stream, subject=subject, **bounds))


def flip_on_disk(home, stream, text):
    stop_embedded(home)
    (block,) = (path for path in home.glob(f"bus/store/**/{stream}/msgs/*.blk") if text in path.read_bytes())
    data = bytearray(block.read_bytes())
    data[data.index(text) + len(text) - 1] ^= 1
    block.write_bytes(data)


def failed_verify():
    finished = cli("verify", "a", "--json")
    assert (finished.code, finished.json["ok"]) == (1, False)
    return finished.json


def first(result, kind):
    return next(event for event in result.events if isinstance(event, kind))


def test_a_byte_flipped_on_disk_in_an_event_is_located(victim, home):
    fill = [event for event in victim.events if isinstance(event, Fill)][20]
    flip_on_disk(home, RUNS, b'{"type":"fill","seq":%d,"at":1' % fill.seq)
    assert failed_verify()["seq"] == fill.seq


def test_a_byte_flipped_on_disk_in_a_segment_is_located_and_mended_by_an_import(victim, home, backup):
    named = first(victim, TicksReplayed)
    flip_on_disk(home, CONTENT, b'{"type":"tick","at":%d' % named.last_at)
    found = failed_verify()
    assert (found["segment"], found["seq"]) == (named.segment, named.seq)
    assert backtape.status("a").status == "damaged"
    assert backtape.import_run(backup, run_id="a").status == "complete"
    assert backtape.verify("a").digest == victim.digest


def test_an_event_that_was_altered_before_the_server_stored_it_is_located(victim):
    async def rewrite(bus):
        stream = bus.client.jetstream()
        tail = await stream.get_last_msg(RUNS, "backtape.run.a.>")
        await stream.purge_stream(RUNS, subject=tail.subject)
        headers = {"Backtape-Digest": tail.headers["Backtape-Digest"]}
        await stream.publish(tail.subject, tail.data.replace(b'"equity":"', b'"equity":"1'), headers=headers)

    on_bus(rewrite)
    found = failed_verify()
    assert (found["seq"], "do not match the digest" in found["error"]) == (len(victim.events), True)


def test_a_missing_event_is_located_and_nothing_builds_past_it(victim, backup):
    purge(RUNS, "backtape.run.a.funding")
    seq = first(victim, Funding).seq
    assert failed_verify()["seq"] == seq
    late = ["--at", "2024-01-03"]
    for command, *rest in (["replay"], ["resume", "-y"], ["resume", "-y", "--queue"], ["fork", *late, "-y"]):
        finished = cli(command, "a", *rest)
        assert (finished.code, f"damaged at event {seq}" in finished.out + finished.err) == (1, True)
    assert [(run.run_id, run.status) for run in backtape.runs()] == [("a", "damaged")]
    assert "backtape rm a" in cli("import", backup, "--id", "a").err
    backtape.remove("a")
    assert backtape.verify(backtape.import_run(backup, run_id="a").run_id).digest == victim.digest


def test_a_damaged_run_is_exported_forked_and_followed_up_to_the_damage(victim, home, tmp_path):
    fills = [event for event in victim.events if isinstance(event, Fill)]
    flip_on_disk(home, RUNS, b'{"type":"fill","seq":%d,"at":1' % fills[20].seq)
    exported = cli("export", "a", tmp_path / "part", "--json")
    assert (exported.code, exported.json["events"], "is damaged" in exported.err) == (0, fills[20].seq - 1, True)
    assert backtape.import_run(tmp_path / "part", run_id="part").status == "cancelled"
    assert backtape.resume("part", yes=True).digest == victim.digest
    forked = backtape.fork("a", to_iso(fills[10].at), yes=True)
    assert (forked.metrics, any("is damaged" in warning for warning in forked.warnings)) == (victim.metrics, True)
    followed = cli("events", "a", "--follow", "--type", "fill")
    assert (followed.code, len(followed.out.splitlines()), "damaged at" in followed.err) == (1, 20, True)


def test_a_run_whose_plan_is_lost_is_exported_from_its_log(victim, tmp_path):
    purge(CONTENT, f"backtape.blob.{state_of('a').plan}")
    assert backtape.export_run("a", tmp_path / "part").status == "damaged"
    assert backtape.import_run(tmp_path / "part", run_id="part").digest == victim.digest


def test_a_missing_segment_is_located(victim):
    named = first(victim, TicksReplayed)
    purge(CONTENT, f"backtape.ticks.{named.segment}")
    found = failed_verify()
    assert (found["segment"], found["seq"], "is missing" in found["error"]) == (named.segment, named.seq, True)


def test_missing_agent_code_is_named(victim):
    purge(CONTENT, f"backtape.blob.{victim.config.agent.source}")
    assert failed_verify()["segment"] == victim.config.agent.source


def test_a_tail_lost_from_the_disk_is_located_and_gives_no_figures(victim, home):
    lost = victim.events[-30]
    stop_embedded(home)
    (block,) = home.glob(f"bus/store/**/{RUNS}/msgs/*.blk")
    data = block.read_bytes()
    block.write_bytes(data[: data.index(b'{"type":"%b","seq":%d,' % (lost.type.encode(), lost.seq))])
    found = failed_verify()
    assert (found["seq"], "lost its tail" in found["error"]) == (lost.seq, True)
    assert cli("report", "a").code == 1

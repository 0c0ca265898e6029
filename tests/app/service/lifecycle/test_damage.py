"""Harm done to a real store, which `verify` has to locate and an export has to mend."""

import pytest

import backtape
from backtape.adapters.bus import stop_embedded
from backtape.adapters.bus.layout import CONTENT, RUNS
from backtape.events.run import Fill, Funding, TicksReplayed
from support.cli import cli
from support.stored_runs import on_bus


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
    backtape.import_run(backup, run_id="a")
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


def test_a_missing_event_is_located_and_nothing_builds_on_it(victim, backup, tmp_path):
    purge(RUNS, "backtape.run.a.funding")
    seq = first(victim, Funding).seq
    assert failed_verify()["seq"] == seq
    for arguments in (["replay"], ["fork", "--at", "2024-01-03", "-y"], ["export"]):
        finished = cli(arguments[0], "a", *arguments[1:], *[tmp_path / "out"] * (arguments == ["export"]))
        assert (finished.code, f"damaged at event {seq}" in finished.out + finished.err) == (1, True)
    assert list(tmp_path.iterdir()) == []
    assert "backtape rm a" in cli("import", backup, "--id", "a").err
    backtape.remove("a")
    assert backtape.verify(backtape.import_run(backup, run_id="a").run_id).digest == victim.digest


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

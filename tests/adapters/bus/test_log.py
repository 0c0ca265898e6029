import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from backtape.adapters.bus import Tail, connect, log
from backtape.events.digest import Digest
from backtape.events.errors import DamageError, FencedError, InputError, NotFoundError
from support.bus_records import entries, entry, lines_of


async def test_a_log_reads_back_whole_across_batches_and_pages(bus):
    written = entries(1, 2_001, padding=2_500)
    writer = bus.log.writer("a")
    await writer.commit(written)
    await bus.log.writer("ab").commit(entries(1, 2))
    stored = await bus.log.read("a")
    assert stored.lines == lines_of(written)
    assert stored.digest.hex() == writer.digest.hex() == Digest(lines_of(written)).hex()
    assert await bus.log.tail("a") == Tail(2_001, writer.digest.hex(), stored.stream_seq)


async def test_an_unknown_run_is_empty(bus):
    stored = await bus.log.read("nothing")
    assert (stored.lines, stored.stream_seq) == ([], 0)
    assert await bus.log.tail("nothing") == Tail(0, None, 0)


@pytest.mark.parametrize("count", [1, 5])
async def test_the_second_writer_is_fenced_even_with_the_same_bytes(bus, count):
    old = bus.log.writer("a")
    await old.commit(entries(1, 3))
    await bus.log.writer("a", await bus.log.read("a")).commit(entries(4, 3 + count, "decision"))
    for loser in (old, bus.log.writer("a")):
        with pytest.raises(FencedError):
            await loser.commit(entries(4, 3 + count, "decision"))
    assert old.digest.events == 3
    assert len((await bus.log.read("a")).lines) == 3 + count


async def test_of_racing_writers_exactly_one_wins(bus):
    async with connect() as other:
        commits = [each.log.writer("a").commit(entries(1, 300)) for each in (bus, other) * 2]
        outcomes = await asyncio.gather(*commits, return_exceptions=True)
    assert sorted(type(outcome).__name__ for outcome in outcomes) == ["FencedError"] * 3 + ["NoneType"]
    assert (await bus.log.read("a")).lines == lines_of(entries(1, 300))


async def test_a_commit_lands_while_the_loop_is_blocked(bus):
    def events_seen_from_another_thread():
        async def look():
            async with connect() as other, asyncio.timeout(60):
                while (await other.log.tail("a")).events < 1_000:
                    await asyncio.sleep(0.01)
            return True

        return asyncio.run(look())

    commit = asyncio.create_task(bus.log.writer("a").commit(entries(1, 1_000, padding=200)))
    await asyncio.sleep(0)
    with ThreadPoolExecutor() as pool:
        assert pool.submit(events_seen_from_another_thread).result()
    await commit


async def test_a_loop_blocked_beyond_every_time_limit_does_no_harm(home, monkeypatch):
    monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "0")
    async with connect() as bus:
        commit = asyncio.create_task(bus.log.writer("a").commit(entries(1, 10)))
        await asyncio.sleep(0)
        time.sleep(2.1)
        await commit
        assert len((await bus.log.read("a")).lines) == 10


async def test_a_commit_waits_its_turn_when_too_many_batches_are_open(bus):
    async def batch_message(number, place, end=None):
        headers = {"Nats-Batch-Id": f"b{number}", "Nats-Batch-Sequence": str(place)} | (end or {})
        await bus.client.request(f"backtape.run.other{number}.fill", b"{}", timeout=30, headers=headers)

    for number in range(50):
        await batch_message(number, 1)
    commit = asyncio.create_task(bus.log.writer("a").commit(entries(1, 5)))
    await asyncio.sleep(0.1)
    assert not commit.done()
    await batch_message(0, 2, {"Nats-Batch-Commit": "1"})
    await commit
    assert len((await bus.log.read("a")).lines) == 5


async def test_an_event_over_the_message_limit_is_transparent(bus):
    written = [entry(1), entry(2, "model_call", 2_500_000), entry(3, padding=bus.client.max_payload - 2_100)]
    await bus.log.writer("a").commit(written)
    stored = await bus.log.read("a")
    assert stored.lines == lines_of(written)
    assert stored.digest.hex() == Digest(lines_of(written)).hex()
    assert [delivery.line async for delivery in bus.log.follow(follow=False)] == stored.lines

    streams = bus.client.jetstream()
    stub = json.loads((await streams.get_last_msg("BACKTAPE_RUNS", "backtape.run.a.model_call")).data)
    assert (stub["type"], stub["seq"], stub["at"], stub["parts"]) == ("model_call", 2, 7, 3)
    await streams.purge_stream("BACKTAPE_RUNS", subject=stub["stored_at"] + ".1")
    with pytest.raises(DamageError) as caught:
        await bus.log.read("a")
    assert caught.value.seq == 2

    await bus.log.purge("a")
    assert (await streams.stream_info("BACKTAPE_RUNS")).state.messages == 0


@pytest.mark.parametrize(
    ("subject", "line", "signed_line", "cause"),
    [
        ("fill", entry(4)[1], entry(4)[1], "missing"),
        ("fill", entry(3, padding=1)[1], entry(3)[1], "digest"),
        ("decision", entry(3)[1], entry(3)[1], "subject"),
        ("fill", b"\xff not json", b"", "not an event"),
    ],
)
async def test_damage_is_located(bus, subject, line, signed_line, cause):
    await bus.log.writer("a").commit(entries(1, 2))
    digest = Digest([*lines_of(entries(1, 2)), signed_line]).hex()
    await bus.client.jetstream().publish(f"backtape.run.a.{subject}", line, headers={"Backtape-Digest": digest})
    with pytest.raises(DamageError, match=cause) as caught:
        await bus.log.read("a")
    assert caught.value.seq == 3


@pytest.mark.parametrize(("purged", "error"), [(">", NotFoundError), ("decision", DamageError)])
async def test_messages_that_vanish_during_a_read_are_noticed(bus, monkeypatch, purged, error):
    await bus.log.writer("a").commit([*entries(1, 5, padding=1_000_000), entry(6), entry(7, "decision")])
    real_scan = log.scan

    async def purge_then_scan(*arguments, **options):
        await bus.client.jetstream().purge_stream("BACKTAPE_RUNS", subject=f"backtape.run.a.{purged}")
        async for page in real_scan(*arguments, **options):
            yield page

    monkeypatch.setattr(log, "scan", purge_then_scan)
    with pytest.raises(error):
        await bus.log.read("a")


async def test_single_messages_cannot_be_deleted(bus):
    await bus.log.writer("a").commit(entries(1, 2))
    answer = await bus.client.request("$JS.API.STREAM.MSG.DELETE.BACKTAPE_RUNS", b'{"seq":1}', timeout=30)
    assert "not permitted" in json.loads(answer.data)["error"]["description"]


async def test_segments_in_use_follow_the_runs(bus):
    for run_id, segment in (("a", "one"), ("b", "two"), ("c", "two")):
        line = json.dumps({"type": "ticks_replayed", "seq": 1, "at": 1, "segment": segment}).encode()
        await bus.log.writer(run_id).commit([("ticks_replayed", line), entry(2)])
    assert await bus.log.segments_in_use() == {"one", "two"}
    await bus.log.purge("a")
    await bus.log.purge("b")
    assert await bus.log.segments_in_use() == {"two"}


async def test_no_name_can_alter_a_subject(bus):
    for name in ("*", ">", "a.b", "a b", "a\r\nPUB x 0", ""):
        for operation in (bus.log.read, bus.log.tail, bus.log.purge, bus.log.drop_durable, bus.control.get):
            with pytest.raises(InputError):
                await operation(name)
        with pytest.raises(InputError):
            await bus.log.writer("a").commit([(name, b"{}")])

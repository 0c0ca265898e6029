"""Bits flipped in the embedded server's files, and files cut short. BACKTAPE_SOAK=1 makes it the long form."""

import json
import shutil
import subprocess
import sys
from collections import Counter
from random import Random

import pytest

import backtape
from backtape.adapters.bus import stop_embedded
from backtape.adapters.bus.layout import CONTROL, RUNS
from backtape.events.run import Fill
from backtape.events.times import to_iso
from support.cli import cli
from support.servers import kill_embedded
from support.stored_runs import SEED, SOAK, on_bus

pytestmark = [pytest.mark.timeout(3_600)] if SOAK else []
NAMES = ("a", "b", "c")
NOTICE = "The store has lost messages"


@pytest.fixture(scope="module")
def template(short_spec, short, tmp_path_factory):
    """A home with three runs, a budget and a durable that has read every fill, as `killed` and as `stopped`."""
    folder = tmp_path_factory.mktemp("template")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BACKTAPE_HOME", str(folder / "stopped"))
        for name in NAMES:
            backtape.run(short_spec, run_id=name)
        on_bus(lambda bus: bus.state.put("budget.someone", b"7"))
        cli("events", "--type", "fill", "--durable", "ledger")
        assert backtape.backup(folder / "backup") and len(backtape.runs()) == 3
        kill_embedded(folder / "stopped")
        shutil.copytree(folder / "stopped", folder / "killed", ignore=shutil.ignore_patterns("pids", "address.json"))
        backtape.runs()
        stop_embedded(folder / "stopped")
    return folder


def unpack(template, how, home):
    stop_embedded(home)
    shutil.rmtree(home)
    shutil.copytree(template / how, home, ignore=shutil.ignore_patterns("pids", "address.json", "reserve"))


def flip(home, stream, *texts):
    """A bit of the last text, looked for after the others."""
    (block,) = home.glob(f"bus/store/**/{stream}/msgs/*.blk")
    data, place = bytearray(block.read_bytes()), 0
    for text in texts:
        place = data.index(text, place) + len(text)
    data[place - 1] ^= 1
    block.write_bytes(data)
    return bytes(data)


def statuses():
    listed = cli("runs", "--json")
    assert listed.code == 0, listed.err
    return {run["run_id"]: run["status"] for run in listed.json}, listed.err


def cut(home, stream, text):
    (block,) = home.glob(f"bus/store/**/{stream}/msgs/*.blk")
    block.write_bytes(block.read_bytes().partition(text)[0])


def test_a_flipped_bit_is_told_once_and_costs_only_its_own_run(template, home, short):
    unpack(template, "killed", home)
    fills = [event for event in short.events if isinstance(event, Fill)]
    flipped = flip(home, RUNS, b"backtape.run.b.fill", b'{"type":"fill","seq":%d,"at":1' % fills[5].seq)
    shown, said = statuses()
    assert shown == {"a": "complete", "b": "damaged", "c": "complete"}
    assert (said.count(NOTICE), "Damaged: run b." in said, statuses()[1]) == (1, True, "")
    (kept,) = home.glob("bus/salvage/*/*/*")
    assert (kept.read_bytes(), str(kept) in said) == (flipped, True)
    checks = cli("verify", "--all", "--json")
    assert (checks.code, [check["seq"] for check in checks.json["runs"]]) == (1, [None, fills[5].seq, None])
    assert backtape.audit("b", fill=fills[4].seq).at < fills[4].at
    with pytest.raises(backtape.DamageError, match="It is sound through"):
        backtape.audit("b", to_iso(fills[6].at))
    assert backtape.restore(template / "backup").restored == ["b"]
    assert set(statuses()[0].values()) == {"complete"} and backtape.verify(all=True)


def test_a_bit_that_rots_unseen_is_taken_out_once_it_is_found(template, home):
    unpack(template, "stopped", home)
    flip(home, RUNS, b"backtape.run.a.fill", b'"price')
    (home / "bus" / "server.log").touch()  # as if the block had not been written to since the stop
    assert statuses() == (dict.fromkeys(NAMES, "complete"), "")
    assert backtape.restore(template / "backup").restored == ["a"]
    kill_embedded(home)
    assert backtape.verify(all=True) and len(list(home.glob("bus/salvage/*/*/*"))) == 1


def test_a_crash_that_lost_nothing_is_not_reported(template, home):
    unpack(template, "stopped", home)
    backtape.remove(*NAMES)
    backtape.reclaim()
    kill_embedded(home)
    assert (statuses(), list(home.glob("bus/salvage"))) == (({}, ""), [])


def test_a_durable_hears_the_fills_that_take_the_place_of_lost_ones(template, home, short, short_spec):
    unpack(template, "killed", home)
    cut(home, RUNS, b"backtape.run.b.fill")
    assert statuses()[0] == {"a": "complete", "b": "damaged", "c": "damaged"}
    fills = [event for event in backtape.run(short_spec, run_id="new").events if isinstance(event, Fill)]
    heard = cli("events", "--type", "fill", "--durable", "ledger")
    assert [json.loads(line)["run_id"] for line in heard.out.splitlines()] == ["new"] * len(fills)
    assert ("has lost events" in heard.err, cli("events", "--type", "fill", "--durable", "ledger").out) == (True, "")


def test_one_damaged_control_record_costs_no_run(template, home, short):
    unpack(template, "stopped", home)
    flip(home, CONTROL, b'"run_id":"b","status":"complete"')
    flip(home, CONTROL, b'"run_id":"c","status":"complete"')  # the newest message of the stream
    shown, said = statuses()
    assert (shown, "about run b, run c" in said) == (dict.fromkeys(NAMES, "complete"), True)
    assert (backtape.load("b").metrics, backtape.reclaim().segments) == (short.metrics, 0)


def test_runs_that_lost_every_control_event_are_rebuilt_from_their_logs(template, home, short):
    unpack(template, "killed", home)
    cut(home, CONTROL, b"backtape.control.b")
    assert statuses()[0] == dict.fromkeys(NAMES, "complete")
    assert (backtape.load("c").metrics, backtape.status("c").labels) == (short.metrics, {"rebuilt": "from its log"})
    assert backtape.replay("c", agent=True).digest == short.digest
    assert (sorted(backtape.restore(template / "backup").restored), backtape.status("c").labels) == (["b", "c"], {})


def test_every_fault_ends_in_the_right_digest_or_a_report(template, home, short):
    random, endings = Random(SEED), Counter()
    for trial in range(120 if SOAK else 2):
        how, fault = random.choice(["killed", "stopped"]), ("bit flip", "truncation")[trial % 2]
        unpack(template, how, home)
        files = sorted(
            file for file in home.glob("bus/store/**/streams/**/*") if file.is_file() and file.stat().st_size
        )
        file = random.choices(files, [12 if each.suffix == ".blk" else 1 for each in files])[0]
        data, place = bytearray(file.read_bytes()), random.randrange(file.stat().st_size)
        data[place] ^= 1 << random.randrange(8)
        file.write_bytes(data if fault == "bit flip" else data[:place])
        endings[fault, outcome(template, short, (trial, how, fault, file.parts[-3:], place))] += 1
    print(
        f"\n{endings.total()} faults in the store's files:",
        *(f"{key}: {n}" for key, n in sorted(endings.items())),
        sep="\n",
    )


def outcome(template, short, case):
    shown, said = statuses()
    hurt = [name for name in NAMES if shown.get(name) != "complete"]
    for name in NAMES:
        if shown.get(name) == "error":  # only its last states were lost
            backtape.resume(name)
        if shown.get(name) == "damaged":
            assert name in said.partition("Damaged:")[2].partition(".")[0].replace(",", "").split(), (case, said)
            assert not backtape.verify(name), case
        else:
            assert (backtape.verify(name).digest, backtape.load(name).metrics) == (short.digest, short.metrics), case
    is_record_lost = on_bus(lambda bus: bus.state.get("budget.someone")) is None
    assert not is_record_lost or "budget.someone" in said or "KV_BACKTAPE_STATE" in said, (case, said)
    assert backtape.restore(template / "backup"), case
    checks = backtape.verify(all=True)
    assert [(check.error, check.digest) for check in checks.runs] == [(None, short.digest)] * 3, (
        case,
        said,
        checks.error,
    )
    assert (statuses(), on_bus(lambda bus: bus.state.get("budget.someone"))[0]) == (
        (dict.fromkeys(NAMES, "complete"), ""),
        b"7",
    ), case
    return (
        "reported, with a run or record lost"
        if hurt or is_record_lost
        else "reported, all whole"
        if said
        else "harmless"
    )


FULL_DISK = """
import os, sys
import backtape
from support.cli import cli

disk, spec, digest = sys.argv[1:]
try:
    backtape.run(spec, run_id="old")
    with open(f"{disk}/filler", "wb", buffering=0) as filler:
        filler.write(bytes(16 << 20))
        filler.truncate(filler.tell() - int(os.environ["ROOM_BYTES"]))
    full = cli("run", spec, "--id", "new")
    assert full.code and "The disk that holds" in full.err and "is full" in full.err, full
    assert backtape.verify("old").digest == digest
    assert (removed := cli("rm", "old")).code == 0, removed
    os.remove(f"{disk}/filler")
    again = backtape.resume("new") if backtape.runs() else backtape.run(spec, run_id="new")
    assert again.digest == digest and backtape.verify(all=True)
finally:
    cli("bus", "stop")
"""


@pytest.mark.parametrize("room_bytes", [0, 20_000, 60_000] if SOAK else [20_000])
def test_a_full_disk_is_named_and_rm_works_on_it(short_spec, short, tmp_path, monkeypatch, room_bytes):
    mounted = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=12m none "$0" && exec "$@"', tmp_path]
    if not shutil.which("unshare") or subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("a small filesystem needs Linux, and leave to make a mount namespace")
    monkeypatch.setenv("BACKTAPE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("ROOM_BYTES", str(room_bytes))
    monkeypatch.setenv("PYTHONPATH", ":".join(sys.path))
    command = [*mounted, sys.executable, "-c", FULL_DISK, tmp_path, short_spec, short.digest]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr

"""What a ledger needs of the bus: which creation of a run an event belongs to, and where that run came from."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

import backtape
from backtape.events.control import RunState
from backtape.events.provenance import provenance_of
from support.cli import cli
from support.projects import write_project
from support.shared_data import ROOT

NODE_MODULES = Path(os.environ.get("NODE_PATH") or ROOT / "build" / "node_modules")


@pytest.fixture
def fills(tmp_path, home):
    """Of one run. The bus has them as `a`, as another `a` after `rm`, as a fork, as an import, and as `last`."""
    spec = write_project(tmp_path)
    first = backtape.run(spec, run_id="a")
    fills = [event for event in first.events if event.type == "fill"]
    heard = cli("events", "--type", "fill", "--headers").out
    backtape.remove("a")
    backtape.run(spec, run_id="a")
    backtape.fork("a", first.equity.index[1], run_id="fork")
    backtape.export_run("a", tmp_path / "a.backtape")
    backtape.import_run(tmp_path / "a.backtape", run_id="import")
    backtape.run(spec, run_id="last")
    return fills, json.loads(heard.splitlines()[0])["creation"]


async def test_each_creation_has_its_own_id_and_origin(fills):
    fills, removed = fills
    heard = [each async for each in backtape.subscribe(types="fill", follow=False)]
    marks = list(dict.fromkeys((each.run_id, each.origin, each.creation) for each in heard))
    assert [mark[:2] for mark in marks] == [("a", "run"), ("fork", "fork"), ("import", "import"), ("last", "run")]
    assert len({removed, *(mark[2] for mark in marks)}) == 5
    assert [event for run_id, event in heard if run_id != "fork"] == fills * 3


@pytest.mark.parametrize(
    ("labels", "origin"),
    [
        ({"name": "mine", "rerun_of": "a"}, "run"),
        ({"sweep": "s"}, "sweep"),
        ({"sweep": "s", "repeat": "1"}, "repeat"),
        ({"imported_from": "file", "forked_from": "a"}, "fork"),
        ({"imported_from": "file", "forked_from": "a", "ask_of": "a"}, "ask"),
    ],
)
def test_the_origin_follows_from_the_labels(labels, origin):
    state = RunState(type="created", run_id="a", status="loading", at=1, created_at=255, labels=labels)
    assert provenance_of(state) == ("00000000000000ff", origin)


@pytest.mark.skipif(
    not (shutil.which("node") and (NODE_MODULES / "nats").is_dir()),
    reason="needs node and its client: npm install --no-package-lock --prefix build nats@2.29.3",
)
def test_the_javascript_ledger_books_only_plain_runs(fills, tmp_path):
    fills, _ = fills
    (tmp_path / "node_modules").symlink_to(NODE_MODULES)
    command = ["node", shutil.copy(ROOT / "examples/fills/ledger.mjs", tmp_path), cli("bus", "url", "--json").out]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as ledger:
        try:
            booked = [ledger.stdout.readline().split()[:2] for _ in range(2 * len(fills))]
        finally:
            ledger.kill()
    assert booked == [[run_id, str(fill.seq)] for run_id in ("a", "last") for fill in fills]
    assert "@" not in cli("bus", "url", "--bare").out

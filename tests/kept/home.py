"""A whole small home, left in the middle of its work, and the ways to go on from it."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

from kept.endpoint import MODEL, answering, calls, says
from kept.markets import hours, sessions, walk, weekdays
from kept.recipe import HERE

import backtape
import backtape.stress
from backtape.adapters.bus import stop_embedded
from support.cli import cli

# A home stores the folders of its agents, so they are recorded from one that says nothing about the machine.
NEUTRAL_FOLDER = Path("/tmp/backtape-kept")
HOST = "kept"
WORKER = f"import socket; socket.gethostname = lambda: {HOST!r}; from backtape.cli.main import main; main()"
USER, DURABLE = "trader", "ledger"
TOKEN = f"{USER}.made-up"
SKILL = {"name": "daily", "strategy": "Buy a little each time.", "context": {"bars": 2}}


def model(request, _number):
    if request["messages"][-1]["role"] == "tool":
        return says("Bought.")
    return calls(("propose_order", {"action": "buy", "qty": 2, "limit": 99, "take_profit": 103}))


def perpetual(count):
    return {"bars": {"X": walk(12, hours(count))}}


def dice(folder, count=48):
    return {"market": perpetual(count), "agent": {"python": f"{folder}/dice.py:Dice"}}


def sweep(folder, **options):
    return backtape.sweep(dice(folder), {"agent.seed": [1, 2, 3, 4]}, sweep_id="grid", **options)


def walk_forward(folder, **options):
    return backtape.sweep(
        dice(folder, 72), {"agent.seed": [1, 2]}, train="2d", test="1d", sweep_id="forward", **options
    )


def job(days):
    """The clocks change before the third day."""
    bars = walk(13, sessions(weekdays(days, "2025-03-06"), "09:30", "15:30", "30min"))
    models = [MODEL | {"label": "first"}, MODEL | {"label": "second", "temperature": 1}]
    spec = {"market": {"bars": {"X": bars}, "kind": "spot", "calendar": "XNYS"}, "models": models}
    return backtape.run_job(spec | {"agent": {"skill": SKILL, "every": "4h"}}, name="rivals", yes=True)


def undelivered_fills():
    lines = cli("events", "done", "--type", "fill", "--durable", DURABLE).out.splitlines()
    return [json.loads(line)["seq"] for line in lines]


def runs():
    return {run.run_id: {"status": run.status, "digest": run.digest} for run in backtape.runs()}


def contents():
    """What a user would find, by names that every release has."""
    return {
        "runs": runs(),
        "final_equity_usd": {name: backtape.load(name).metrics["final_equity_usd"] for name in ("done", "paused")},
        "sweeps": {each.sweep_id: [each.runs_complete, each.runs_total] for each in backtape.list_sweeps()},
        "jobs": {
            each.job_id: [
                each.status,
                [[day.date, day.model, day.equity_usd] for day in backtape.job_results(each.job_id)],
            ]
            for each in backtape.list_jobs()
        },
        "skills": [[each.name, each.number, each.version] for each in backtape.skills()],
        "users": [user["name"] for user in cli("users", "list", "--json").json],
        "budgets": {user: backtape.budget(user).limit_usd for user in ("owner", USER)},
    }


def go_on(home):
    """Finishes all that was left."""
    fills = undelivered_fills()
    with answering(model), worker():
        backtape.resume("paused", {"model.max_usd": 1})
        backtape.wait("queued", timeout=120)
        statuses = [each.status for each in (sweep(home), walk_forward(home), job(4))]
    return {"undelivered_fills": fills, "statuses": statuses, "runs": runs()}


@contextmanager
def worker():
    settings = os.environ | {"BACKTAPE_IDLE_EXIT": "never"}
    with subprocess.Popen([sys.executable, "-P", "-c", WORKER, "worker"], env=settings) as process:
        try:
            yield
        finally:
            process.terminate()


class _QueuedError(Exception):
    """Ends a sweep's driver as soon as its first runs are queued."""


def leave_half_done(start, folder, played, cancelled):
    def give_up(*_):
        raise _QueuedError

    with suppress(_QueuedError):
        start(folder, on_progress=give_up)
    for run_id in played:
        backtape.resume(run_id)
    for run_id in cancelled:
        backtape.cancel(run_id)


async def answer_at_once():
    """The target of the stress scenario."""


def fill(folder):
    backtape.set_budget(20)
    with mock.patch("secrets.token_urlsafe", return_value=TOKEN.removeprefix(f"{USER}.")):
        assert cli("users", "add", USER, "--json").json["token"] == TOKEN
    backtape.set_budget(2.5, USER)
    backtape.run(dice(folder, 20), run_id="done")
    assert undelivered_fills()
    backtape.extend("done", {"market": perpetual(48)})
    with answering(model):
        capped = MODEL | {"max_usd": 0.006, "max_output_tokens": 100}
        with suppress(backtape.RunUnfinishedError):
            backtape.run(
                {"market": perpetual(5), "agent": {"skill": SKILL}, "model": capped}, run_id="paused", yes=True
            )
        with worker():
            job(2)
    leave_half_done(sweep, folder, ["grid-1", "grid-2"], ["grid-3"])
    leave_half_done(walk_forward, folder, ["forward-w1-1"], ["forward-w1-2"])  # its test has no run yet
    backtape.submit(dice(folder, 30), run_id="queued")
    scenario = backtape.stress.Scenario(
        id="quick", target=answer_at_once, duration=0.2, workload=backtape.stress.Workload(rps=20)
    )
    return {"stress_id": backtape.stress.run([scenario]).summary.id}


def pack(home, file):
    """The store, the cache and the sweeps' agent, without the server's address, token and logs."""
    stop_embedded(home)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted([*home.glob("cache.sqlite*"), *home.glob("bus/store/**/*")]):
            archive.write(path, path.relative_to(home))
        archive.write(HERE / "agents" / "dice.py", "dice.py")


def unpack(file, home):
    with zipfile.ZipFile(file) as archive:
        archive.extractall(home)


def make(home, file):
    """Fills the present home, packs it, and returns what a test needs to know of it."""
    NEUTRAL_FOLDER.mkdir()
    try:
        shutil.copy(HERE / "agents" / "dice.py", NEUTRAL_FOLDER)
        known = fill(NEUTRAL_FOLDER) | {"contents": contents()}
    finally:
        shutil.rmtree(NEUTRAL_FOLDER)
    pack(home, file)
    return known

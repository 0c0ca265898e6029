"""What one run does to its process stays with that run. Real workers, with real children."""

import os
import time

import psutil
import pytest

import backtape
from backtape.adapters.specs import load_spec, with_settings
from backtape.api import control
from backtape.service.lifecycle.resume import claim_to_resume
from backtape.service.store.registry import new_owner
from support.cli import cli
from support.jobs import Comparison
from support.projects import write_project
from support.servers import has_ended, wait_for
from support.stored_runs import on_bus, state_of

SIZED = """
import decimal, os, subprocess, sys
import numpy

class Agent:
    def __init__(self, library):
        self.library = library

    def decide(self, ctx):
        if ctx.position().qty or self.library in sys.path:
            return
        ctx.note(f"{os.environ.get('OPENAI_BASE_URL')} {os.path.basename(os.getcwd())} {decimal.DefaultContext.prec}")
        ctx.note(f"division {numpy.seterr(all='raise')['divide']}")
        sys.path.insert(0, self.library)
        ctx.buy(qty=__import__("sizing").QTY)
        os.environ["OPENAI_BASE_URL"], decimal.DefaultContext.prec = "changed", 50
        os.chdir(self.library)
        self.left_open = open("pid", "w")
        self.left_open.write(str(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)"]).pid))
"""

STUCK = """
import os, time

class Agent:
    def decide(self, ctx):
        while mark := os.environ.get("STUCK"):
            try:
                with open(mark + ".new", "w") as file:
                    file.write(str(os.getpid()))
                os.replace(mark + ".new", mark)
                time.sleep(0.05)
            except BaseException:
                pass
"""


@pytest.mark.parametrize("isolation", ["fork", "spawn"])
def test_a_run_inherits_nothing_from_the_run_before_it(isolation, pool, tmp_path, monkeypatch):
    monkeypatch.setenv("BACKTAPE_ISOLATION", isolation)
    monkeypatch.delenv("OPENAI_BASE_URL", raising=False)
    runs, libraries = [], [tmp_path / "one", tmp_path / "two"]
    for qty, library in enumerate(libraries, 1):
        library.mkdir()
        (library / "sizing.py").write_text(f"QTY = {qty}")
        spec = load_spec(write_project(tmp_path / f"project-{qty}", SIZED))
        runs.append(backtape.submit(with_settings(spec, {"agent.params.library": str(library)})))
    results = backtape.wait(runs)
    assert [float(result.fills.qty.iloc[0]) for result in results] == [1, 2]
    for result in results:
        assert "None workers 28" in str(result.events) and "division warn" in str(result.events)
    assert len(backtape.workers()) == 1
    for library in libraries:
        pid = int(wait_for((library / "pid").read_text, "the file that was left open to be flushed"))
        wait_for(lambda pid=pid: not psutil.pid_exists(pid) or has_ended(psutil.Process(pid)), "the stray to end")


class Stuck:
    def __init__(self, folder):
        self.spec, self._mark = write_project(folder / "project", STUCK), folder / "stuck"

    def process(self):
        self._mark.unlink(missing_ok=True)
        wait_for(self._mark.exists, "the agent to be stuck")
        return psutil.Process(int(self._mark.read_text()))


@pytest.fixture
def stuck(pool, tmp_path, monkeypatch):
    monkeypatch.setenv("STUCK", str(tmp_path / "stuck"))
    monkeypatch.setenv("BACKTAPE_KILL_AFTER", "0.5")
    return Stuck(tmp_path)


def test_an_agent_that_swallows_everything_is_ended_by_cancel_rm_and_bus_stop(stuck, pool):
    backtape.submit(stuck.spec, run_id="a")
    child, [worker], asked_at = stuck.process(), backtape.workers(), time.monotonic()
    assert backtape.cancel("a").status == "cancelled"
    assert has_ended(child) and time.monotonic() - asked_at >= 0.5

    backtape.submit_resume("a")
    child = stuck.process()
    assert cli("rm", "--force", "a").code == 0
    assert backtape.runs() == []
    wait_for(lambda: has_ended(child), "the removed run's agent to end")

    backtape.submit(stuck.spec, run_id="b")
    child = stuck.process()
    assert [each.id for each in backtape.workers()] == [worker.id]
    assert cli("bus", "stop").code == 0
    assert has_ended(child) and not pool.processes()
    assert (state_of("b").status, state_of("b").deaths) == ("queued", 0)


def test_a_stuck_job_is_ended_by_cancel_and_a_child_dies_with_its_worker(stuck, pool, tmp_path):
    with Comparison(tmp_path / "comparison") as comparison:
        (comparison.folder / "agent.py").write_text(STUCK)
        spec = comparison.enter({"one": None}, agent='python = "agent.py:Agent"')
        job_id = backtape.submit_job(spec, yes=True).job_id
        child = stuck.process()
        backtape.cancel_job(job_id)
        wait_for(lambda: backtape.load_job(job_id).status not in ("pending", "running"), "the job to end")
    assert has_ended(child) and [run.status for run in backtape.runs()] == ["cancelled"]

    backtape.submit(stuck.spec, run_id="a")
    child = stuck.process()
    pool.processes()[0].kill()
    wait_for(lambda: has_ended(child), "the orphan to end")


def test_force_removes_a_run_whose_holder_never_lets_go(spec, no_launcher, monkeypatch):
    monkeypatch.setattr(control, "kill_after_s", lambda: -2)
    backtape.cancel(backtape.submit(spec, run_id="a").run_id)
    on_bus(lambda bus: claim_to_resume(bus, "a", new_owner(), None))
    assert state_of("a").owner.pid == os.getpid() and "--force" in cli("rm", "a").err
    assert cli("rm", "--force", "a").code == 0 and backtape.runs() == []

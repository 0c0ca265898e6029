"""`from support.workers import pool` gives a test its own bus, and ends every worker that was started for it."""

import os
import subprocess
import threading
from contextlib import contextmanager, suppress

import psutil
import pytest

from backtape.api.event_loop import in_session
from backtape.pool.worker import Worker
from support.cli import COMMAND
from support.servers import has_ended, wait_for

_MARK = "BACKTAPE_TEST_POOL"


def _parent_of(process):
    with suppress(psutil.Error):
        return process.parent()


class InProcess:
    """In place of a worker's child processes, for tests of something else."""

    def __init__(self, session):
        self._session = session

    async def do(self, work, halt):
        await work.do(self._session, halt)


def plain_worker(session):
    return Worker(session, doer=InProcess(session))


class Pool:
    """Workers inherit a mark in their environment, so they are found even when the bus has forgotten them."""

    def __init__(self, mark):
        self._mark = mark
        self._children = []

    def processes(self, with_children=False):
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                is_worker = process.cmdline()[-2:] == ["backtape", "worker"]
                if is_worker and process.environ().get(_MARK) == self._mark and not has_ended(process):
                    found.append(process)
        return found if with_children else [each for each in found if _parent_of(each) not in found]

    def start_worker(self, cwd=None, **environment):
        """One started by hand. Its log is the test's captured stderr."""
        env = os.environ | {"BACKTAPE_LAUNCHER": "none"} | environment
        self._children.append(subprocess.Popen([*COMMAND, "worker"], cwd=cwd, env=env, stdin=subprocess.DEVNULL))
        return self._children[-1]

    def wait_until_empty(self):
        wait_for(lambda: not self.processes(with_children=True), "the workers to leave")

    def end(self):
        for child in self._children:
            child.kill()
            child.wait()
        while left := self.processes(with_children=True):  # again, since a worker may have started another
            for process in left:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            wait_for(lambda: all(map(has_ended, left)), "killed workers to end")


@contextmanager
def worker_pool(mark):
    """For fixtures of a wider scope. Leave it before stopping the bus, which a live worker would start again."""
    workers = Pool(str(mark))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(_MARK, str(mark))
        patch.setenv("BACKTAPE_MAX_WORKERS", "1")
        patch.setenv("BACKTAPE_IDLE_EXIT", "20")
        try:
            yield workers
        finally:
            workers.end()


def drain():
    """A worker in this process does all that is queued, and leaves."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BACKTAPE_LAUNCHER", "none")
        patch.setenv("BACKTAPE_IDLE_EXIT", "0")
        in_session(lambda session: plain_worker(session).serve())


@contextmanager
def worker_thread():
    """A worker on a thread of this process, and no others: for tests that need work done but not processes."""
    started = []

    async def serve(session):
        started.append(plain_worker(session))
        await started[0].serve()

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BACKTAPE_LAUNCHER", "none")
        patch.setenv("BACKTAPE_IDLE_EXIT", "never")
        thread = threading.Thread(target=in_session, args=(serve,), daemon=True)
        thread.start()
        try:
            yield wait_for(lambda: started, "the worker to start")[0]
        finally:
            for worker in started:
                worker.dismiss()
            thread.join()


@pytest.fixture
def pool(home):
    """One local worker at most, unless the test sets BACKTAPE_MAX_WORKERS."""
    with worker_pool(home) as workers:
        yield workers

"""`backtape` commands as real processes that a test can signal. Forking from a warm one saves a second each."""

import multiprocessing
import os
import signal
import sys
import time
from pathlib import Path

from support.cli import Finished

_PRELOADED = [
    "backtape.cli.main",
    "backtape.cli.foreground",
    "backtape.api.lifecycle",
    "backtape.api.pool",
    "backtape.adapters.cache",
    "backtape.adapters.data.market",
    "sqlalchemy.dialects.sqlite.aiosqlite",
]
_LONGEST_S = 150


def _command(arguments, environment, folder):
    from backtape.cli.main import main

    os.environ.clear()
    os.environ.update(environment)
    for number, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT), number)
    sys.argv = ["backtape", *arguments]
    while "HELD_UNTIL" in environment and not os.path.exists(environment["HELD_UNTIL"]):
        time.sleep(0.002)
    main()


class Command:
    def __init__(self, folder, arguments, environment):
        folder.mkdir(parents=True)
        self.folder = folder
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        self._process = context.Process(target=_command, args=(list(map(str, arguments)), environment, folder))
        self._process.start()

    @property
    def has_ended(self):
        return self._process.exitcode is not None

    def send(self, number):
        os.kill(self._process.pid, number)

    def kill(self):
        """kill -9. Returns whether that was what ended it."""
        self._process.kill()
        self._process.join()
        return self._process.exitcode == -signal.SIGKILL

    def wait(self):
        self._process.join(_LONGEST_S)
        assert self.has_ended, f"the command did not end: {(self.folder / 'err').read_text()}"
        return Finished(self._process.exitcode, *((self.folder / name).read_text() for name in ("out", "err")))


class Commands:
    """`with Commands(tmp_path) as start:`, then `start("run", spec, NAME="value")`. None outlives the block.

    With HELD_UNTIL=path, a command waits for that file before it does anything.
    """

    def __init__(self, folder):
        self._folder = Path(folder)
        self._started = []

    def __call__(self, *arguments, **environment):
        folder = self._folder / f"command-{len(self._started)}"
        added = {"COMMAND_FOLDER": str(folder)} | {name: str(value) for name, value in environment.items()}
        self._started.append(Command(folder, arguments, dict(os.environ) | added))
        return self._started[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for command in self._started:
            command.kill()

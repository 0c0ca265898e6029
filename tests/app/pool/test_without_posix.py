"""Backtape on a Python that lacks what Windows lacks. It is still Linux underneath, so this is no test of Windows."""

import json
import os
import subprocess
import sys

import backtape
from backtape.adapters.bus.embedded import embedded_processes
from support.cli import cli_process

WITHOUT_POSIX = """
import os, signal, sys
import asyncio, subprocess, psutil  # these have code of their own for Windows, which cannot run here

for module in ("fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"):
    sys.modules[module] = None
for name in ("fork", "getpgid", "killpg", "posix_spawn", "sched_getaffinity", "setsid"):
    delattr(os, name)
for name in ("SIGALRM", "SIGHUP", "SIGPIPE", "SIGQUIT", "SIGURG", "SIGUSR1", "pthread_kill", "setitimer"):
    delattr(signal, name)
"""

IMPORT_ALL = """
import importlib, pkgutil, backtape

for layer in ("", ".adapters", ".engine", ".events", ".projections"):
    package = importlib.import_module("backtape" + layer)
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
"""


def test_every_module_imports_and_a_run_is_the_same_here_and_on_a_worker(spec, pool, home, tmp_path):
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(WITHOUT_POSIX)
    without = {"PYTHONPATH": str(site)}

    def succeeded(*arguments):
        finished = cli_process(*arguments, **without)
        assert finished.code == 0, finished.err
        return finished.out

    subprocess.run([sys.executable, "-c", IMPORT_ALL], env=os.environ | without, check=True)
    digest = json.loads(succeeded("run", spec, "--json"))["digest"]
    assert "portable" in embedded_processes(home)[1].cmdline()
    assert backtape.wait(succeeded("submit", spec).strip()).digest == digest
    assert [worker.environ()["PYTHONPATH"] for worker in pool.processes()] == [str(site)]
    succeeded("bus", "stop")
    assert not embedded_processes(home) and not pool.processes()

"""The command line: in this process, which is quick, or as a real one."""

import io
import json
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from unittest import mock

import typer

from backtape.cli.main import build_app, main

COMMAND = [sys.executable, "-m", "backtape"]


@dataclass
class Finished:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def cli(*arguments):
    """Runs `backtape ARGUMENTS` in this process, with no terminal."""
    out, err, code = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO(), 0
    argv = ["backtape", *map(str, arguments)]
    with mock.patch.multiple(sys, argv=argv, stdin=io.StringIO()), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as exit:
            code = exit.code or 0
    return Finished(code, out.buffer.getvalue().decode(), err.getvalue())


def cli_process(*arguments, cwd=None, **environment):
    command, env = [*COMMAND, *map(str, arguments)], os.environ | environment
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    return Finished(done.returncode, done.stdout, done.stderr)


def all_commands():
    """Each command that does something, by its words, such as "data check"."""

    def below(group, words):
        for name, command in group.commands.items():
            if hasattr(command, "commands"):
                yield from below(command, [*words, name])
            else:
                yield " ".join([*words, name]), command

    return dict(below(typer.main.get_command(build_app()), []))


def flags_of(command):
    return {flag for each in command.params for flag in (*each.opts, *each.secondary_opts) if flag.startswith("-")}

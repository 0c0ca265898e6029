"""The list of commands in `backtape --help`, in the order that a user needs them."""

import sys
from typing import Any

from typer.core import TyperGroup

from backtape.cli.failures import failing_as_json

SECTIONS = {
    "Start": ("demo", "init", "check", "schema", "run", "data", "serve"),
    "Read a run": ("runs", "status", "report", "audit", "events"),
    "Judge a run": ("diff", "compare", "ask", "recost", "luck", "repeat"),
    "Check a run": ("verify", "replay", "rebuild"),
    "Steer a run": ("cancel", "stop", "resume", "extend", "fork", "rerun"),
    "Keep a run": ("export", "import", "backup", "restore", "rm", "reclaim"),
    "Models": ("estimate", "budget", "skills", "job", "stand-in"),
    "Many runs": ("submit", "wait", "sweep", "sweeps", "worker", "workers", "image"),
    "Operate": ("paper", "stress", "users", "bus"),
}
_LONGEST_SUMMARY = 120


class Overview(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        with failing_as_json(sys.argv[1:]):
            return super().invoke(ctx)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for title, names in SECTIONS.items():
            with formatter.section(title):
                summaries = {name: self.commands[name].get_short_help_str(_LONGEST_SUMMARY) for name in names}
                formatter.write_dl([(name.ljust(width), summary) for name, summary in summaries.items()])

"""A run in the foreground of a terminal: progress, signals, the verdict and the exit code."""

import signal
import sys
from collections.abc import Callable
from contextlib import redirect_stdout

import msgspec
import typer

from backtape.api.foreground import Ending, Start, drive_blocking, listening
from backtape.api.result import why_unfinished
from backtape.cli.output import BAD_VERDICT, say, show_json
from backtape.cli.progress import progress_bar
from backtape.cli.summary import show_profile, show_summary
from backtape.service.runner.halt import halting_on
from backtape.service.store.reports import summarised


def watch(prepare: Callable[[], Start], profile: bool = False, always_show_bar: bool = False) -> Ending:
    """What an agent prints, even as it is imported, goes to stderr: stdout is for the result."""
    with redirect_stdout(sys.stderr), progress_bar("ticks", always_show_bar) as on_progress:
        start, options = prepare(), listening(on_progress, profile=profile)
        if bar := on_progress:
            options.on_status = lambda progress: bar.show_spend(progress["spent_usd"])
        with halting_on(signal.SIGTERM, options.halt, "cancelled"):
            return drive_blocking(start, options)


def conclude(ending: Ending, as_json: bool) -> None:
    summary = ending.result.info if ending.result else summarised(ending.state, None)
    profile = ending.result.profile if ending.result else None
    if as_json:
        show_json(msgspec.structs.asdict(summary) | ({"profile": profile} if profile else {}))
    else:
        show_summary(msgspec.structs.replace(summary, error=None))
        if profile:
            show_profile(profile)
    if ending.state.status != "complete":
        say(why_unfinished(ending.state))
        raise typer.Exit(BAD_VERDICT)

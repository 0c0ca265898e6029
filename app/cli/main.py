"""The entry point: gathers the commands and turns errors into messages and exit codes."""

import importlib
import os
import pkgutil
import sys
from typing import Annotated

import typer

from backtape.cli import commands
from backtape.cli.output import BAD_VERDICT, COULD_NOT_START, say
from backtape.cli.overview import Overview
from backtape.events.errors import BacktapeError, DamageError, FencedError


def build_app() -> typer.Typer:
    app = typer.Typer(
        cls=Overview,
        help="Backtest trading agents on a log that replays bit for bit. Start with `backtape demo`.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # importing rich would double the time that --help takes
    )
    app.callback()(_set_up)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"backtape {version('backtape')}")
        raise typer.Exit


def _set_up(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    from backtape.adapters.logs import configure_logging

    configure_logging()


def main() -> None:
    try:
        build_app()(prog_name="backtape")
    except BacktapeError as error:
        say(f"error: {error}")
        sys.exit(BAD_VERDICT if isinstance(error, DamageError | FencedError) else COULD_NOT_START)
    except BrokenPipeError:
        # The reader went away, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

"""`backtape init`: a working spec and agent to start from."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from backtape.cli.output import JsonFlag, show, show_json


def register(app: typer.Typer) -> None:
    app.command()(init)


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Created if it is missing.")] = Path(),
    as_json: JsonFlag = False,
) -> None:
    """Write a spec, an agent and synthetic data to start from. Never overwrites a file."""
    from backtape.starter import STARTER_FILES, write_starter

    spec = write_starter(folder)
    if as_json:
        show_json({"spec": str(spec), "files": [str(folder / name) for name in STARTER_FILES]})
        return
    for name in STARTER_FILES:
        show(f"wrote {folder / name}")
    show(f"\nNext: backtape run {shlex.quote(str(spec))}")

"""`backtape check` and `backtape schema`: a spec's mistakes, found before a run."""

import sys
from contextlib import redirect_stdout

import typer

from backtape.cli.output import JsonFlag, SetOption, SpecArgument, say, show, show_json


def register(app: typer.Typer) -> None:
    app.command()(check)
    app.command()(schema)


def check(spec: SpecArgument, settings: SetOption = None, as_json: JsonFlag = False) -> None:
    """Check a spec, its data and its agent. Nothing is run or stored."""
    from backtape.adapters.specs import parse_setting
    from backtape.api import check as check_api
    from backtape.projections.caveats.wording import listed

    with redirect_stdout(sys.stderr):
        checked = check_api.check(spec, settings=dict(map(parse_setting, settings or ())))
    if as_json:
        show_json(checked)
        return
    data = f"{listed(checked.symbols)} from {checked.start} to {checked.end}" if checked.symbols else "a live feed"
    show(f"{spec} is ready to run: {checked.agent} on {data}.")
    for warning in checked.warnings:
        say(f"warning: {warning}")


def schema(as_json: JsonFlag = False) -> None:
    """Print the JSON Schema of a spec, with which an editor can complete and check its keys."""
    from backtape.adapters.specs.json_schema import spec_schema

    show_json(spec_schema())

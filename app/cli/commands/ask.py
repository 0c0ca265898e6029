"""`backtape ask`: chosen decisions of a run, made again."""

import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from backtape.cli.output import BAD_VERDICT, JsonFlag, RunArgument, consent, say, show, show_json


def register(app: typer.Typer) -> None:
    app.command()(ask)


def ask(
    run_id: RunArgument,
    more: Annotated[list[str] | None, typer.Argument(metavar="TIME", help="More times, after --at.")] = None,
    at: Annotated[
        list[str] | None, typer.Option(metavar="TIME", help="One or more decisions, as `backtape audit` lists them.")
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Like agent.skill=bold.toml. Repeatable.")
    ] = None,
    times: Annotated[int, typer.Option(metavar="N", help="How often to make each decision.")] = 1,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Accept the cost, and an imported run's code.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Make chosen decisions again, with another skill, model or parameter. With no --at, show the earlier asks."""
    from backtape.adapters.specs import parse_setting
    from backtape.api import ask as ask_api
    from backtape.cli.ask_text import show_ask

    moments, changes = [*(at or ()), *(more or ())], dict(map(parse_setting, settings or ()))
    if not moments and not changes and times == 1:
        _show_earlier(run_id, as_json)
        return
    try:
        with redirect_stdout(sys.stderr):
            asked = ask_api.ask(run_id, moments, changes, times=times, yes=consent(yes))
    except ask_api.AskUnfinishedError as unfinished:
        (show_json if as_json else show_ask)(unfinished.ask)
        say(f"error: {unfinished}")
        raise typer.Exit(BAD_VERDICT) from None
    (show_json if as_json else show_ask)(asked)


def _show_earlier(run_id: str, as_json: bool) -> None:
    from backtape.api.ask import asks
    from backtape.cli.ask_text import show_ask

    earlier = asks(run_id)
    if as_json:
        show_json(earlier)
        return
    for each in earlier:
        show_ask(each)
        show(f"Asked at {each.created_at}. {each.error or ''}".strip() + "\n")
    if not earlier:
        say(f"Nothing has been asked about run {run_id}. Add --at TIME; `backtape audit {run_id}` lists its decisions.")

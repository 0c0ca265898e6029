"""`backtape resume`, `extend`, `fork` and `diff`: taking a stored run further."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backtape.cli.commands.pool import show_queued
from backtape.cli.output import IdOption, JsonFlag, RunArgument, SpecArgument, consent, show_json

if TYPE_CHECKING:
    from backtape.api.lifecycle import Claim

ConsentFlag = Annotated[bool, typer.Option("--yes", "-y", help="Run an imported run's code without asking.")]
SpendFlag = Annotated[bool, typer.Option("--yes", "-y", help="Accept a model's cost, and an imported run's code.")]
QueueFlag = Annotated[bool, typer.Option("--queue", help="Hand it to the worker pool, and return at once.")]
MaxUsdOption = Annotated[float | None, typer.Option(min=0, metavar="N", help="Short for --set model.max_usd=N.")]


def _set_option(what: str) -> Any:
    return typer.Option("--set", metavar="KEY=VALUE", help=f"{what} Repeatable.")


def register(app: typer.Typer) -> None:
    for command in (resume, extend, fork, diff):
        app.command()(command)


def resume(
    run_id: RunArgument,
    settings: Annotated[list[str] | None, _set_option("Change a model's address, key or budget.")] = None,
    max_usd: MaxUsdOption = None,
    queue: QueueFlag = False,
    yes: ConsentFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Continue a killed, cancelled, paused or failed run, from its logged spec and stored code."""
    from backtape.api.lifecycle import resuming
    from backtape.api.pool import submit_resume
    from backtape.cli.foreground import conclude, watch
    from backtape.cli.paper_tape import narrated

    changes = _parsed(settings, max_usd)
    if queue:
        show_queued(submit_resume(run_id, settings=changes, yes=consent(yes)), as_json)
    else:
        conclude(watch(lambda: narrated(resuming(run_id, changes, None, consent(yes)))), as_json)


def extend(
    run_id: RunArgument,
    spec: SpecArgument,
    settings: Annotated[list[str] | None, _set_option("Change the spec's market, as in market.end=none.")] = None,
    queue: QueueFlag = False,
    yes: SpendFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Take a complete run on over newer data. Only the spec's [market] is used."""
    from backtape.api.lifecycle import extending

    _go_on(lambda: extending(run_id, spec, _parsed(settings), None, consent(yes)), queue, as_json)


def fork(
    parent_id: RunArgument,
    at: Annotated[str, typer.Option(metavar="TIME", help="The last moment that is shared. UTC unless it has a zone.")],
    settings: Annotated[list[str] | None, _set_option("A change from then on, as in broker.taker_bps=3.")] = None,
    max_usd: MaxUsdOption = None,
    run_id: IdOption = None,
    queue: QueueFlag = False,
    yes: SpendFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a run that shares another's history up to a time, then has other parameters, caps, fees or agent."""
    from backtape.api.lifecycle import forking

    _go_on(lambda: forking(parent_id, at, _parsed(settings, max_usd), run_id, None, consent(yes)), queue, as_json)


def diff(
    a: Annotated[str, typer.Argument(metavar="A", help="A run id.")],
    b: Annotated[str, typer.Argument(metavar="B", help="Another.")],
    as_json: JsonFlag = False,
) -> None:
    """Show two runs' spec changes, first differing decision and metrics, side by side."""
    from backtape.api import lifecycle
    from backtape.cli.diff_text import show_diff

    (show_json if as_json else show_diff)(lifecycle.diff(a, b))


def _parsed(settings: list[str] | None, max_usd: float | None = None) -> dict[str, Any]:
    from backtape.adapters.specs import parse_setting

    return dict(map(parse_setting, settings or ())) | ({} if max_usd is None else {"model.max_usd": max_usd})


def _go_on(prepare: Callable[[], "Claim"], queue: bool, as_json: bool) -> None:
    from backtape.api.lifecycle import queued
    from backtape.cli.foreground import conclude, watch

    if not queue:
        conclude(watch(prepare), as_json)
        return
    with redirect_stdout(sys.stderr):
        run = queued(prepare())
    show_queued(run, as_json)

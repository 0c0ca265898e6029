"""`backtape audit`: what an agent saw, said and did at one tick, or the list of its decisions."""

from typing import Annotated

import typer

from backtape.cli.output import JsonFlag, RunArgument, say, show_json, show_table
from backtape.events.errors import InputError

_MAX_CELL = 70


def register(app: typer.Typer) -> None:
    app.command()(audit)


def audit(
    run_id: RunArgument,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="The last tick up to this time, in UTC.")] = None,
    fill: Annotated[int | None, typer.Option(metavar="SEQ", help="The decision behind the fill with this seq.")] = None,
    order: Annotated[int | None, typer.Option(metavar="ID", help="The decision behind this order.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show one decision: the market, the portfolio, a model's steps, the verdicts and the fills. Or list them all."""
    import msgspec

    from backtape.api import runs
    from backtape.cli.snapshot_text import show_snapshot
    from backtape.projections.snapshot import transcript_of

    if (unset := [at, fill, order].count(None)) == 3:
        _list(run_id, as_json)
        return
    if unset < 2:
        raise InputError("Give only one of --at, --fill and --order.")
    snapshot = runs.audit(run_id, at, fill=fill, order=order)
    if as_json:
        show_json(msgspec.structs.asdict(snapshot) | {"transcript": transcript_of(snapshot)})
    else:
        show_snapshot(run_id, snapshot)


def _list(run_id: str, as_json: bool) -> None:
    from backtape.api.event_loop import in_session
    from backtape.cli.snapshot_text import cost_text
    from backtape.service.audit import list_decisions

    lines = in_session(lambda session: list_decisions(session.bus, run_id))
    if as_json:
        show_json(lines)
        return
    if lines:
        width = 5 if any(line.cost_usd != 0 for line in lines) else 4
        rows = [(each.time, each.outcome, _cut(each.did), _cut(each.why), cost_text(each.cost_usd)) for each in lines]
        show_table(("time", "outcome", "proposed", "why", "cost")[:width], [row[:width] for row in rows], right=[4])
    else:
        say(f"The agent of run {run_id} has proposed and noted nothing.")
    say(f"`backtape audit {run_id} --at TIME` shows any tick in full, silent holds included.")


def _cut(text: str) -> str:
    return text if len(text) <= _MAX_CELL else f"{text[: _MAX_CELL - 3]}..."

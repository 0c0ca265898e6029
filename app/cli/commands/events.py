"""`backtape events`: the log as JSON lines."""

import sys
from collections.abc import Sequence
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from backtape.cli.output import say

if TYPE_CHECKING:
    from backtape.adapters.bus import Bus


def register(app: typer.Typer) -> None:
    app.command()(events)


def events(
    run_id: Annotated[str | None, typer.Argument(metavar="[RUN]", help="Every run if absent.")] = None,
    types: Annotated[
        list[str] | None, typer.Option("--type", metavar="T", help="Only this type, such as fill or tick. Repeatable.")
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Wait for new events; with RUN, until it completes.")
    ] = False,
    durable: Annotated[
        str | None, typer.Option(metavar="NAME", help="Keep the place under this name, and start from it next time.")
    ] = None,
    drop: Annotated[bool, typer.Option("--drop", help="Forget the place that --durable names.")] = False,
    headers: Annotated[
        bool, typer.Option("--headers", help="Add each event's run_id, creation and origin to its line.")
    ] = False,
    _: Annotated[bool, typer.Option("--json", help="Changes nothing: the lines are always JSON.")] = False,
) -> None:
    """Print events, one JSON line each. Without RUN, each line also has its run_id."""
    from backtape.api.event_loop import in_session
    from backtape.events.errors import InputError, NotFoundError

    wanted = [name.strip() for given in types or () for name in given.split(",")]
    if drop:
        if durable is None or not in_session(lambda session: session.bus.log.drop_durable(durable)):
            raise NotFoundError("There is no such durable to drop. Name it with --durable.")
        say(f"Dropped the durable {durable}.")
    elif run_id is not None and not follow and durable is None and not headers:
        in_session(lambda session: _print_stored(session.bus, run_id, wanted))
    elif "tick" in wanted:
        raise InputError("Ticks are shared between runs, so they cannot be followed. Use `events RUN --type tick`.")
    else:
        with suppress(KeyboardInterrupt):
            in_session(lambda session: _print_arriving(session.bus, run_id, wanted, durable, follow, headers))


async def _print_stored(bus: "Bus", run_id: str, wanted: Sequence[str]) -> None:
    """The very bytes of the log, checked, so that their SHA-256 is the run's digest."""
    from backtape.events.codec import checked_types
    from backtape.events.run import TicksReplayed
    from backtape.service.store.stored_run import read_run

    checked_types([name for name in wanted if name != "tick"])
    run = await read_run(bus, run_id)
    for event, line in zip(run.events, run.log.lines, strict=True):
        if not wanted or event.type in wanted:
            sys.stdout.buffer.write(line + b"\n")
        if "tick" in wanted and isinstance(event, TicksReplayed):
            sys.stdout.buffer.write(await bus.content.get("ticks", event.segment))
    sys.stdout.buffer.flush()


async def _print_arriving(
    bus: "Bus", run_id: str | None, wanted: Sequence[str], durable: str | None, follow: bool, headers: bool
) -> None:
    import msgspec

    from backtape.service.store.follow import arrivals

    async with aclosing(arrivals(bus, run_id, wanted, durable, follow)) as arriving:
        async for run, provenance, line in arriving:
            if run_id is None or headers:
                added = {"run_id": run} | (provenance._asdict() if headers else {})
                line = b"%b,%b" % (msgspec.json.encode(added)[:-1], line[1:])
            sys.stdout.buffer.write(line + b"\n")
            sys.stdout.buffer.flush()  # before the durable counts it as handled

"""`backtape paper`: the same engine on live bars."""

from typing import Annotated

import typer

from backtape.cli.output import IdOption, JsonFlag, SpecArgument, consent


def register(app: typer.Typer) -> None:
    app.command()(paper)


def paper(
    spec: SpecArgument,
    run_id: IdOption = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Accept a model that has no max_usd.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Trade live bars with the paper broker. No real order is ever placed.

    The spec's [live] section names an exchange to poll, or a NATS feed that you publish to. The run goes on until
    market.end or `backtape stop`. Ctrl-C cancels it, and `resume` continues it with no bar missed.
    """
    from backtape.api.paper import new_paper_run
    from backtape.cli.foreground import conclude, watch
    from backtape.cli.paper_tape import narrated

    conclude(watch(lambda: narrated(new_paper_run(spec, run_id, consent(yes)))), as_json)

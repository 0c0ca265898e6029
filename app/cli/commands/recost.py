"""`backtape recost`: a run's decisions under other costs."""

from typing import Annotated

import typer

from backtape.cli.output import IdOption, JsonFlag, RunArgument, show, show_json

_SHOWN_ORDERS = 20


def register(app: typer.Typer) -> None:
    app.command()(recost)


def recost(
    source_id: RunArgument,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Like broker.taker_bps=10. Repeatable.")
    ] = None,
    run_id: IdOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Play a run's recorded decisions under other fees, slippage or margin, as a new run. No model is called."""
    from msgspec.structs import asdict, replace

    from backtape.adapters.specs import parse_setting
    from backtape.api import recost as recost_api
    from backtape.cli.progress import progress_bar
    from backtape.cli.summary import say_warnings, show_summary

    changes = dict(map(parse_setting, settings or ()))
    with progress_bar("ticks") as on_progress:
        result = recost_api.recost(source_id, changes, run_id=run_id, on_progress=on_progress)
    orders = result.changed_orders
    if as_json:
        show_json(asdict(result.info) | {"changed_orders": orders})
        return
    show_summary(replace(result.info, warnings=[]))
    show()
    show(f"Orders that fared differently: {len(orders):,}" if orders else f"Every order fared as in run {source_id}.")
    for order in orders[:_SHOWN_ORDERS]:
        show(f"  {order.time}  {order.order}\n    was  {order.was}\n    now  {order.now}")
    if len(orders) > _SHOWN_ORDERS:
        show(f"  and {len(orders) - _SHOWN_ORDERS:,} more, which --json lists")
    say_warnings(result.warnings)

"""`backtape bus`: the NATS server behind the other commands."""

from typing import Annotated

import typer

from backtape.cli.output import JsonFlag, say, show, show_json


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Find or stop the NATS server.", no_args_is_help=True, rich_markup_mode=None)
    group.command()(url)
    group.command()(stop)
    app.add_typer(group, name="bus")


def url(
    bare: Annotated[
        bool, typer.Option("--bare", help="Leave the credentials out, as JavaScript clients need.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Print the server's URL, with credentials. With --json, the options of the npm client's connect()."""
    import asyncio

    from backtape.adapters.bus import connect
    from backtape.adapters.bus.settings import address_of, credentials_of

    async def find() -> tuple[str, bool]:
        async with connect() as bus:
            return bus.url, bus.embedded

    address, embedded = asyncio.run(find())
    servers = f"{address.partition('://')[0]}://{address_of(address)}"
    if as_json:
        given = {"url": servers} if bare else {"url": address} | credentials_of(address)
        show_json(given | {"embedded": embedded, "servers": servers})
    else:
        show(servers if bare else address)


def stop(as_json: JsonFlag = False) -> None:
    """Stop the embedded server. Nothing is lost, and the next command starts it again."""
    import asyncio

    from backtape.adapters.bus import stop_embedded
    from backtape.adapters.home import home_path
    from backtape.pool.shutdown import dismiss_embedded_workers

    asyncio.run(dismiss_embedded_workers())  # an idle one would start the server again at once
    stopped = stop_embedded(home_path())
    if as_json:
        show_json({"stopped": stopped})
    else:
        say("Stopped the embedded server." if stopped else "The embedded server is not running.")

"""`backtape serve`: the HTTP API and the web app."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from backtape.cli.output import show
from backtape.events.errors import InputError


def register(app: typer.Typer) -> None:
    app.command(short_help="Serve the web app and the HTTP API.")(serve)


def serve(
    workspace: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder of specs, data, agents and skills that requests may name.")
    ] = Path(),
    port: Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="0 picks a free port.")] = 8080,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Another host name to answer to. May be repeated.")
    ] = None,
) -> None:
    """Serve the web app and the HTTP API, until Ctrl-C. Runs that they start go to the worker pool.

    The owner's token is BACKTAPE_TOKEN; without it, one is generated and printed. `backtape users` adds others.
    """
    import asyncio

    from backtape.adapters.extras import require
    from backtape.adapters.logs import configure_logging, get_logger
    from backtape.events.control import LOCAL_USER
    from backtape.web.users import new_secret

    for module in ("fastapi", "fastapi_offline", "prometheus_client", "uvicorn"):
        require(module, "server", "`backtape serve`")
    from backtape.web import serve as web_serve

    configure_logging("info")
    given = os.environ.pop("BACKTAPE_TOKEN", "").strip()  # taken out, or every worker and agent would inherit it
    if not (given.isascii() and given.isprintable()):
        raise InputError("BACKTAPE_TOKEN has characters that a header cannot carry. Use printable ASCII.")
    token = given or new_secret(LOCAL_USER)

    def announce(url: str) -> None:
        get_logger().info("serving", url=url, workspace=str(workspace.absolute()))
        show(f"Serving on {url}")
        if not given:
            show(f"Token, until this server stops: {token}\nSign in: {url}/#token={token}")
        sys.stdout.flush()

    asyncio.run(web_serve.serve(workspace, host, port, allow_host or [], token, announce))

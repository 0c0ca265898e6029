"""Running the application on a socket until the process is told to stop."""

import asyncio
import gc
import ipaddress
import logging
import os
import signal
import socket
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import uvicorn

from backtape.adapters.bus.layout import abandon
from backtape.adapters.logs import get_logger
from backtape.events.errors import InputError
from backtape.pool.wait import Minder
from backtape.service.session import Session, open_session
from backtape.web.application import create_app
from backtape.web.server import Server
from backtape.web.workspace import Workspace

_DRAIN_S = 5


async def serve(
    folder: Path, host: str, port: int, hosts: Collection[str], token: str, on_ready: Callable[[str], None]
) -> None:
    """`token` is the owner's. `on_ready` gets the server's URL."""
    workspace = Workspace.at(folder)
    with _listen(host, port) as listener:
        address, port = listener.getsockname()[:2]
        bound = ipaddress.ip_address(address)
        shown = "localhost" if bound.is_unspecified else f"[{host}]" if ":" in host else host
        if not bound.is_loopback:
            get_logger().warning("beyond_loopback", advice="Tokens travel unencrypted. Put a TLS proxy in front.")
        async with open_session() as session:
            server = Server(session, workspace, token)
            app = create_app(server, [host, *hosts], any_address=not bound.is_loopback)
            config = uvicorn.Config(app, ws="none", log_config=None, access_log=False, server_header=False)
            config.timeout_graceful_shutdown = _DRAIN_S
            logging.getLogger().addHandler(_ToStructlog(logging.WARNING))
            gc.freeze()  # or every full collection would walk the libraries, and hold up all requests meanwhile
            minding = asyncio.create_task(_mind_the_pool(session))
            try:
                await _Uvicorn(config, server, lambda: on_ready(f"http://{shown}:{port}")).serve([listener])
            finally:
                await abandon([minding])
                await server.runs.close()


async def _mind_the_pool(session: Session) -> None:
    """Nobody waits at a terminal for these runs, so the server notices dead workers and starts new ones."""
    minder = Minder(session, lambda problem: get_logger().warning("pool_problem", problem=problem))
    while True:
        try:
            await minder.tend()
        except Exception:
            get_logger().exception("pool_minding_failed")
        await asyncio.sleep(1)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address[:2], family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "unknown host"
        raise InputError(f"Cannot listen on {host}, port {port}: {cause}. Choose another --host or --port.") from None
    # asyncio turns off Nagle's delay only on sockets that name their protocol, and it costs 40 ms an answer.
    return socket.socket(family, kind, protocol, listener.detach())


class _Uvicorn(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, server: Server, on_ready: Callable[[], None]) -> None:
        super().__init__(config)
        self._server = server
        self._on_ready = on_ready

    def capture_signals(self) -> AbstractContextManager[None]:  # type: ignore[override]
        """Uvicorn's own raises the signal again afterwards, before the helpers and the bus are closed."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self.handle_exit)
        return nullcontext()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self.started:
            self._on_ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._server.closing.set()  # ends the event streams, which would otherwise never finish
        await super().shutdown(sockets)


class _ToStructlog(logging.Handler):
    """Libraries' warnings, in the same form as every other line."""

    def emit(self, record: logging.LogRecord) -> None:
        get_logger().log(record.levelno, record.getMessage(), logger=record.name, exc_info=record.exc_info)

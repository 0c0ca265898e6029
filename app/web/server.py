"""What the routes share, and the dependencies that hand it to them."""

import asyncio
import os
from collections import Counter
from typing import Annotated

import structlog
from fastapi import Depends, Path, Request

from backtape.events.control import RunState
from backtape.events.errors import NotFoundError
from backtape.pool.backlog import Backlog
from backtape.service.session import Session
from backtape.service.store.registry import read_state
from backtape.web.bodies import NAME_PATTERN as NAME_PATTERN
from backtape.web.helper_processes import Lane
from backtape.web.limits import QueueLimit, WrongTokenLimit
from backtape.web.problems import RefusalError
from backtape.web.run_index import RunIndex
from backtape.web.summaries import Summaries
from backtape.web.users import Credentials
from backtape.web.workspace import Workspace


class Server:
    """Belongs to the server's event loop."""

    def __init__(self, session: Session, workspace: Workspace, owner_token: str) -> None:
        self.session = session
        self.bus = session.bus
        self.workspace = workspace
        self.credentials = Credentials(session.bus, owner_token)
        # Apart, so that an agent that hangs as it is imported keeps nobody from reading results.
        self.reading = Lane(width=min(max(os.cpu_count() or 2, 2), 4), limit_s=300)
        self.starting = Lane(width=2, limit_s=600)
        self.asking = Lane(width=2, limit_s=600)  # it waits for a model
        self.monitoring = Lane(width=1, limit_s=60)
        self.runs = RunIndex(session, Lane(width=1, limit_s=600))
        self.backlog = Backlog(session.bus)
        self.queue_limit = QueueLimit(self.backlog)
        self.wrong_tokens = WrongTokenLimit()
        self.summaries = Summaries(self.reading)
        self.streams: Counter[str] = Counter()  # open event streams, by user
        self.closing = asyncio.Event()

    async def own_run(self, user: str, run_id: str, field: str = "run_id") -> RunState:
        """Another user's run gets the same answer as one that does not exist."""
        try:
            state = await read_state(self.bus, run_id)
        except NotFoundError:
            state = None
        if state is None or state.user != user:
            raise RefusalError(404, "not_found", f"You have no run {run_id!r}. It may have been removed.", field)
        return state


# These are all async, because FastAPI would send a plain function to a thread.
async def _server(request: Request) -> Server:
    server: Server = request.app.state.server
    return server


async def _user(request: Request) -> str:
    user: str = request.state.user  # set by the guard
    return user


TheServer = Annotated[Server, Depends(_server)]
CurrentUser = Annotated[str, Depends(_user)]


async def _own_run(request: Request, run_id: Annotated[str, Path(pattern=NAME_PATTERN)]) -> RunState:
    structlog.contextvars.bind_contextvars(run_id=run_id)
    return await (await _server(request)).own_run(await _user(request), run_id)


OwnRun = Annotated[RunState, Depends(_own_run)]

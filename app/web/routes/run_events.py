"""A run's progress and fills, as server-sent events."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from typing import Annotated

import msgspec
from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from backtape.events.control import SETTLED, RunState
from backtape.events.errors import BacktapeError
from backtape.service.store.info import RunInfo, info_of
from backtape.web.guard import identify
from backtape.web.problems import RefusalError
from backtape.web.server import OwnRun, Server, TheServer

MAX_STREAMS = 100  # of one user
_POLL_S = 0.2
_HEARTBEAT_S = 10.0
_FILLS_PER_CHUNK = 200

router = APIRouter(tags=["runs"])


@router.get(
    "/runs/{run_id}/events",
    response_class=StreamingResponse,
    responses={200: {"description": "`fill`, `progress` and `end` events", "content": {"text/event-stream": {}}}},
)
async def follow_run(
    request: Request,
    server: TheServer,
    state: OwnRun,
    fills: Annotated[bool, Query(description="False sends progress alone.")] = True,
    last_event_id: Annotated[int, Header(ge=0, le=2**62, description="Go on after the event with this id.")] = 0,
) -> Response:
    """Every fill once and in order, `progress` whenever the run's state changes, and `end` when it has ended."""
    return _Counted(_Stream(request, server, state, fills, last_event_id).chunks(), server.streams, state.user)


class _Counted(StreamingResponse):
    """It is checked and counted in one step, or every stream of a burst would pass before the first was counted."""

    def __init__(self, chunks: AsyncIterator[bytes], streams: Counter[str], user: str) -> None:
        super().__init__(chunks, media_type="text/event-stream", headers={"X-Accel-Buffering": "no"})
        self._streams = streams
        self._user = user

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._streams[self._user] >= MAX_STREAMS:
            raise RefusalError(429, "busy", f"You have {MAX_STREAMS} event streams open. Close one.")
        self._streams[self._user] += 1
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._streams[self._user] -= 1


class _Stream:
    """An event's id is the place on the bus of the last fill sent, so any server can go on from it."""

    def __init__(self, request: Request, server: Server, state: RunState, with_fills: bool, after: int) -> None:
        self._request = request
        self._server = server
        self._user, self._run_id = state.user, state.run_id
        self._with_fills = with_fills
        self._after = after

    async def chunks(self) -> AsyncIterator[bytes]:
        # Once the answer has begun, a failure can only end it. The client's next try learns why.
        with suppress(BacktapeError):
            async for chunk in self._follow():
                yield chunk

    async def _follow(self) -> AsyncIterator[bytes]:
        shown: RunInfo | None = None
        beat_at = time.monotonic()
        while not self._server.closing.is_set():
            state = await self._server.own_run(self._user, self._run_id)  # first, so that no fill comes after `end`
            if self._with_fills:
                async for chunk in self._new_fills():
                    yield chunk
            if (info := info_of(state)) != shown:
                yield self._event(b"progress", msgspec.json.encode(shown := info))
            if state.status in SETTLED:
                yield self._event(b"end", msgspec.json.encode(info))
                return
            if time.monotonic() - beat_at > _HEARTBEAT_S:
                if await identify(self._request) != self._user:
                    return
                beat_at = time.monotonic()
                yield b": still here\n\n"
            await asyncio.sleep(_POLL_S)

    async def _new_fills(self) -> AsyncIterator[bytes]:
        events: list[bytes] = []
        async with aclosing(
            self._server.bus.log.follow(self._run_id, ["fill"], follow=False, after=self._after)
        ) as new:
            async for delivery in new:
                self._after = delivery.stream_seq
                events.append(self._event(b"fill", delivery.line.rstrip()))
                if len(events) == _FILLS_PER_CHUNK:
                    yield b"".join(events)
                    events.clear()
                    await asyncio.sleep(0)  # a long backlog must not keep other requests waiting
        if events:
            yield b"".join(events)

    def _event(self, name: bytes, data: bytes) -> bytes:
        return b"id: %d\nevent: %s\ndata: %s\n\n" % (self._after, name, data)

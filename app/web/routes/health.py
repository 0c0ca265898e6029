"""Whether the server can do its work."""

import asyncio
from typing import Literal

from fastapi import APIRouter, Response
from msgspec import Struct

from backtape.events.errors import BusError
from backtape.web.answers import answer, documented
from backtape.web.server import TheServer

_WAIT_S = 2

router = APIRouter(tags=["operations"])


class Health(Struct, frozen=True):
    status: Literal["healthy", "unhealthy"]
    bus: Literal["up", "down"]


@router.get("/health", responses={200: documented(Health), 503: documented(Health, "The bus is down")})
async def health(server: TheServer) -> Response:
    """Reads from the bus's store on every call. It needs no token."""
    try:
        async with asyncio.timeout(_WAIT_S):
            await server.bus.state.get("health")
    except (BusError, TimeoutError):
        return answer(Health("unhealthy", "down"), 503)
    return answer(Health("healthy", "up"))

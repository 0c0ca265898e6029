"""The streams, and their creation on first use."""

import asyncio
import secrets
from collections.abc import Awaitable, Iterable
from typing import TypeVar

from backtape.adapters.bus.jetstream import NAME_IN_USE, JetStream, Json, NoStreamError, RefusedError
from backtape.adapters.bus.settings import Settings
from backtape.events.base import STORE_VERSION
from backtape.events.digest import content_name
from backtape.events.errors import BusError

T = TypeVar("T")

RUNS = "BACKTAPE_RUNS"
CONTENT = "BACKTAPE_CONTENT"
CONTROL = "BACKTAPE_CONTROL"
FEEDS = "BACKTAPE_FEEDS"
STATE = "KV_BACKTAPE_STATE"

STATE_PREFIX = "$KV.BACKTAPE_STATE."
STATE_HISTORY = 64  # lets a writer whose acknowledgement was lost find its write under later ones
PARTS_HEADER = b"Backtape-Parts"

_SHARED: Json = {"storage": "file", "discard": "new", "deny_delete": True, "allow_direct": True}
_STREAMS: dict[str, Json] = {
    RUNS: {"subjects": ["backtape.run.>", "backtape.overflow.>"], "allow_atomic": True},
    CONTROL: {"subjects": ["backtape.control.*"]},
    CONTENT: {"subjects": ["backtape.ticks.*", "backtape.blob.*", "backtape.part.>"], "max_msgs_per_subject": 1},
    FEEDS: {"subjects": ["backtape.feed.*"]},
    STATE: {
        "subjects": [f"{STATE_PREFIX}>"],
        "max_msgs_per_subject": STATE_HISTORY,
        "allow_rollup_hdrs": True,
        "allow_msg_ttl": True,
    },
}
_SHARES = {RUNS: 0.5, CONTENT: 0.35, CONTROL: 0.05, FEEDS: 0.05, STATE: 0.05}  # of BACKTAPE_NATS_MAX_BYTES


async def all_of(work: Iterable[Awaitable[T]]) -> list[T]:
    """Like `gather`, but a failure leaves nothing running."""
    tasks = [asyncio.ensure_future(item) for item in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        await abandon(tasks)


async def abandon(tasks: Iterable[asyncio.Future[T]]) -> None:
    tasks = list(tasks)
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


def stream_id(info: Json) -> str:
    return str(info["config"].get("metadata", {}).get("backtape.id") or info["created"])


def check_store_version(place: str, version: int) -> None:
    if version > STORE_VERSION:
        raise BusError(
            f"{place} is in store format {version}, and this Backtape reads formats up to {STORE_VERSION}. "
            "Upgrade Backtape to use this store."
        )


async def ensure_streams(jetstream: JetStream, settings: Settings) -> dict[str, Json]:
    """Each stream's info, by its name."""
    infos = await all_of(_ensure_stream(jetstream, name, settings) for name in _STREAMS)
    return dict(zip(_STREAMS, infos, strict=True))


def identity_of(infos: dict[str, Json]) -> str:
    return content_name(" ".join(map(stream_id, infos.values())).encode())[:32]


async def _ensure_stream(jetstream: JetStream, name: str, settings: Settings) -> Json:
    wanted = _SHARED | _STREAMS[name]
    try:
        info = await jetstream.call(f"STREAM.INFO.{name}")
    except NoStreamError:
        metadata = {"backtape.id": secrets.token_hex(16), "backtape.format": str(STORE_VERSION)}
        config = wanted | {"name": name, "num_replicas": settings.replicas, "metadata": metadata}
        if settings.max_bytes:
            config["max_bytes"] = int(settings.max_bytes * _SHARES[name])
        try:
            info = await jetstream.call(f"STREAM.CREATE.{name}", config)
        except RefusedError as error:
            if error.code != NAME_IN_USE:
                raise
            info = await jetstream.call(f"STREAM.INFO.{name}")
    stated = info["config"].get("metadata", {}).get("backtape.format", "")
    check_store_version(f"The stream {name} at {jetstream.wire.address}", int(stated) if stated.isdecimal() else 1)
    if lacking := [key for key, value in wanted.items() if key.startswith("allow") and not info["config"].get(key)]:
        raise BusError(
            f"The stream {name} at {jetstream.wire.address} lacks {', '.join(lacking)}. "
            "Turn that on in the stream's configuration."
        )
    return info

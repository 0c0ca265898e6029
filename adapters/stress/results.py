"""Stress results on a stream of their own, as `backtape.stress.<id>.<type>`."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import msgspec

from backtape.adapters.bus import Bus
from backtape.adapters.bus.jetstream import NAME_IN_USE, JetStream, Json, NoStreamError, RefusedError
from backtape.adapters.bus.layout import stream_id
from backtape.adapters.bus.reading import last, latest, scan
from backtape.events.errors import BusError, DamageError
from backtape.events.names import checked_name
from backtape.events.stress import ScenarioFinished, StressEvent, StressFinished, StressSummary

E = TypeVar("E", bound=StressEvent)

STRESS = "BACKTAPE_STRESS"
_PREFIX = "backtape.stress."
_WRITE_LIMIT_S = 10.0  # a verdict is waiting to be printed


async def ensure_stream(jetstream: JetStream, config: Json) -> Json:
    with suppress(NoStreamError):
        return await jetstream.call(f"STREAM.INFO.{config['name']}")
    try:
        return await jetstream.call(f"STREAM.CREATE.{config['name']}", config)
    except RefusedError as error:
        if error.code != NAME_IN_USE:
            raise
    return await jetstream.call(f"STREAM.INFO.{config['name']}")


class StressResults:
    def __init__(self, bus: Bus) -> None:
        self._link = bus._link

    async def append(self, stress_id: str, events: Iterable[StressEvent]) -> None:
        try:
            await asyncio.wait_for(self._open(), _WRITE_LIMIT_S)
            for number, event in enumerate(events):
                publish = partial(
                    JetStream.publish,
                    subject=_subject(stress_id, event.type),
                    headers=f"Nats-Msg-Id: {stress_id}.{number}\r\n".encode(),
                    payload=msgspec.json.encode(event),
                )
                await asyncio.wait_for(self._link.run(publish), _WRITE_LIMIT_S)
        except TimeoutError:
            raise BusError(f"The NATS server took no write for {_WRITE_LIMIT_S:g} s. Check that it is up.") from None

    async def summaries(self) -> list[StressSummary]:
        """Of every finished run, in the order stored."""
        await self._open()
        messages = await latest(self._link, STRESS, f"{_PREFIX}*.stress_finished")
        return [_decoded(message.payload, StressFinished).summary for message in messages]

    async def summary(self, stress_id: str) -> tuple[StressSummary, str] | None:
        """The summary, and a checkpoint that names this copy of the run."""
        subject = _subject(stress_id, "stress_finished")
        stream = await self._open()
        message = await last(self._link, STRESS, subject)
        if message is None:
            return None
        return _decoded(message.payload, StressFinished).summary, f"{stream}:{message.stream_seq}"

    async def scenarios(self, stress_id: str) -> list[ScenarioFinished]:
        pages = scan(self._link, STRESS, _subject(stress_id, "scenario_finished"))
        return [_decoded(payload, ScenarioFinished) async for page in pages for _, payload in page]

    async def _open(self) -> str:
        config = {
            "name": STRESS,
            "subjects": [f"{_PREFIX}>"],
            "storage": "file",
            "deny_delete": True,
            "allow_direct": True,
            "num_replicas": self._link.settings.replicas,
        }
        return stream_id(await self._link.run(partial(ensure_stream, config=config)))


def _subject(stress_id: str, event_type: str) -> str:
    return f"{_PREFIX}{checked_name(stress_id, 'stress run id')}.{event_type}"


def _decoded(payload: bytes, event_type: type[E]) -> E:
    try:
        return msgspec.json.decode(payload, type=event_type)
    except (ValueError, RecursionError) as error:
        raise DamageError(
            f"An event in the stream {STRESS} cannot be read: {error}. "
            "If a newer Backtape wrote it, upgrade; otherwise purge its subject."
        ) from None

"""Events to JSON lines and back. The bytes are canonical: the digest is taken over them."""

from collections.abc import Iterable, Sequence
from typing import get_args

import msgspec

from backtape.events.base import FORMAT_VERSION, Event
from backtape.events.errors import DamageError, InputError, did_you_mean
from backtape.events.rules import rules_of
from backtape.events.run import RunEvent
from backtape.events.ticks import Tick

EVENT_TYPES: tuple[str, ...] = tuple(kind.__struct_config__.tag for kind in get_args(RunEvent))

_encoder = msgspec.json.Encoder()
_event_decoder: msgspec.json.Decoder[RunEvent] = msgspec.json.Decoder(RunEvent)
_tick_decoder = msgspec.json.Decoder(Tick)


class Envelope(msgspec.Struct, frozen=True, gc=False):
    """The fields that an event has in every format version."""

    type: str
    seq: int
    at: int
    format: int = FORMAT_VERSION  # only `run_started` states it


_envelope_decoder = msgspec.json.Decoder(Envelope)


def checked_types(types: str | Sequence[str]) -> tuple[str, ...]:
    names = tuple(sorted({types} if isinstance(types, str) else set(types)))
    for name in names:
        if name not in EVENT_TYPES:
            raise InputError(f"{name!r} is not a type of run event. {did_you_mean(name, EVENT_TYPES)}")
    return names


def encode_event(event: Event) -> bytes:
    return _encoder.encode(event)


def decode_event(line: bytes) -> RunEvent:
    try:
        return _event_decoder.decode(line)
    except (ValueError, RecursionError) as error:
        envelope = decode_envelope(line)
        check_format(envelope.format)
        raise DamageError(
            f"Event {envelope.seq} ({envelope.type}) cannot be read: {error}.", seq=envelope.seq
        ) from None


def decode_envelope(line: bytes) -> Envelope:
    try:
        return _envelope_decoder.decode(line)
    except (ValueError, RecursionError) as error:
        raise DamageError(f"{line[:60]!r} is not an event: {error}.") from None


def decode_log(lines: Sequence[bytes]) -> list[RunEvent]:
    """A whole log, from its first event."""
    if lines:
        check_format(decode_envelope(lines[0]).format)
    return list(map(decode_event, lines))


def check_format(version: int) -> None:
    if version > FORMAT_VERSION:
        rules_of(version)  # which asks for an upgrade


class _Stamped(msgspec.Struct, frozen=True, gc=False):
    format: int


def stated_format(record: bytes) -> int:
    """Of a JSON record, whatever else it holds. 0 if it states none."""
    try:
        return msgspec.json.decode(record, type=_Stamped).format
    except (ValueError, RecursionError):
        return 0


def encode_ticks(ticks: Iterable[Tick]) -> bytes:
    return _encoder.encode_lines(ticks)


def decode_ticks(data: bytes) -> list[Tick]:
    try:
        return _tick_decoder.decode_lines(data)
    except (ValueError, RecursionError) as error:
        raise DamageError(f"A tick segment cannot be read: {error}.") from None

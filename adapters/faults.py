"""The seeded fault model: which calls meet a fault, and what it does to them."""

import asyncio
import struct
from collections.abc import Awaitable, Callable
from hashlib import blake2b
from typing import TypeVar

from backtape.events.errors import BacktapeError
from backtape.events.faults import FaultKind, FaultSpec

T = TypeVar("T")

_TWO_WORDS = struct.Struct("<QQ")


class InjectedFaultError(BacktapeError):
    """A call failed because the fault model said so."""

    def __init__(self, kind: FaultKind) -> None:
        super().__init__(f"injected {kind}")
        self.kind = kind


def draw_fault(spec: FaultSpec, call_number: int) -> FaultKind | None:
    """Depends on the spec and the number alone, so timing, order and a resume half-way change nothing."""
    chance, choice = _TWO_WORDS.unpack(blake2b(_TWO_WORDS.pack(spec.seed, call_number), digest_size=16).digest())
    return spec.kinds[choice % len(spec.kinds)] if chance < spec.probability * 2**64 else None


async def call_with_fault(spec: FaultSpec, kind: FaultKind | None, call: Callable[[], Awaitable[T]]) -> T:
    """Makes the call under a drawn fault. A dropped call does reach its target, so a paid one is still billed."""
    if kind == "abort":
        raise InjectedFaultError(kind)
    if kind == "latency":
        await asyncio.sleep(spec.latency_ms / 1_000)
    reply = await call()
    if kind == "drop":
        raise InjectedFaultError(kind)
    return reply

"""Client-side faults, as a chaos scenario or a run's model section describes them."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

FaultKind = Literal["latency", "abort", "drop"]


class FaultSpec(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """`latency` delays a call, `abort` fails it unsent, and `drop` sends it and loses the reply."""

    probability: Annotated[float, Meta(ge=0, le=1)]
    kinds: Annotated[tuple[FaultKind, ...], Meta(min_length=1)] = ("latency", "abort", "drop")
    latency_ms: Annotated[float, Meta(ge=0, le=3_600_000)] = 300.0
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0

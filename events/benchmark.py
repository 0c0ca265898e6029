"""What a run is measured against. It bears on no order, so it is kept with the plan, outside the digest."""

from typing import Annotated

from msgspec import Meta, Struct

from backtape.events.ticks import CorporateAction


class Benchmark(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """With no `closes`, it is the run's own symbol of this name."""

    name: str
    closes: tuple[tuple[int, Annotated[float, Meta(gt=0)]], ...] = ()  # each with its time, in order
    actions: tuple[CorporateAction, ...] = ()

"""Where a paper run's ticks come from. The runner is handed this, and knows no feed or exchange."""

from collections.abc import AsyncGenerator
from typing import Protocol

from backtape.engine.market.segment import Segment
from backtape.events.control import Owner, SegmentRef
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.store.stored_run import StoredRun


class LiveSource(Protocol):
    async def await_first_tick(self, session: Session, run: StoredRun, owner: Owner, halt: Halt) -> None: ...

    def live_segments(
        self, session: Session, run: StoredRun, owner: Owner
    ) -> AsyncGenerator[tuple[SegmentRef, Segment] | None, None]: ...

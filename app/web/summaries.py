"""The summaries of runs that have ended, kept so that polling one costs no helper."""

import asyncio
from collections import OrderedDict

import msgspec

from backtape.events.control import RunState
from backtape.service.session import Session
from backtape.service.store.info import RunSummary
from backtape.web.helper_processes import Lane

_KEPT = 1_000


class Summaries:
    def __init__(self, lane: Lane) -> None:
        self._lane = lane
        self._by_state: OrderedDict[bytes, asyncio.Task[RunSummary]] = OrderedDict()

    async def of(self, state: RunState) -> RunSummary:
        """Requests that come together share one projection."""
        key = msgspec.json.encode(state)
        if key not in self._by_state:
            self._by_state[key] = task = asyncio.create_task(self._lane(_summary, state))
            task.add_done_callback(lambda done: self._forget_failure(key, done))
            if len(self._by_state) > _KEPT:
                self._by_state.popitem(last=False)
        self._by_state.move_to_end(key)
        return await asyncio.shield(self._by_state[key])

    def _forget_failure(self, key: bytes, task: asyncio.Task[RunSummary]) -> None:
        if task.cancelled() or task.exception():
            self._by_state.pop(key, None)


async def _summary(session: Session, state: RunState) -> RunSummary:
    from backtape.service.store.reports import read_summary, summarised

    return summarised(state, await read_summary(session, state))

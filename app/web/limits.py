"""Bounds on what one user or address may ask of this server."""

import math
import time
from collections import Counter, deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from backtape.pool.backlog import SWEEP_LABEL, Backlog
from backtape.service.settings import number_setting
from backtape.web.problems import RefusalError

_WINDOW_S = 60
_ADDRESSES_KEPT = 10_000


class QueueLimit:
    """A sweep's runs do not count: only the command line queues those, and they hold up no other run."""

    def __init__(self, backlog: Backlog) -> None:
        self._most = int(number_setting("BACKTAPE_MAX_QUEUED", 100))
        self._backlog = backlog
        self._arriving: Counter[str] = Counter()

    @asynccontextmanager
    async def place_for(self, user: str) -> AsyncIterator[None]:
        """Wrap it around queueing one run. The place is taken before anything is awaited, so a burst cannot pass."""
        self._arriving[user] += 1
        try:
            arriving = self._arriving[user]
            queued = (await self._backlog.refresh()).queued_runs()
            if arriving + sum(run.user == user and SWEEP_LABEL not in run.labels for run in queued) > self._most:
                detail = f"You may have {self._most:,} runs waiting in the queue. Let some start, or cancel some."
                raise RefusalError(429, "queue_full", detail)
            yield
        finally:
            self._arriving[user] -= 1


class WrongTokenLimit:
    """Keeps an address from guessing, without locking out the users who share that address."""

    def __init__(self) -> None:
        self._most = max(int(number_setting("BACKTAPE_MAX_WRONG_TOKENS", 30)), 1)
        self._wrong_at: dict[str, deque[float]] = {}
        self._knows_token: set[str] = set()

    def note_wrong(self, address: str) -> None:
        self._check(address)
        times = self._wrong_at.pop(address, None) or deque(maxlen=self._most)
        times.append(time.monotonic())
        self._wrong_at[address] = times
        if len(self._wrong_at) > _ADDRESSES_KEPT:
            del self._wrong_at[next(iter(self._wrong_at))]

    def note_guessable(self, address: str) -> None:
        """A right token that a person chose. Over the limit it gets a wrong one's answer, or guessing would go on."""
        if address not in self._knows_token:
            self._check(address)
            self._knows_token.add(address)

    def _check(self, address: str) -> None:
        times = self._wrong_at.get(address)
        if times and len(times) == self._most and (left_s := times[0] + _WINDOW_S - time.monotonic()) > 0:
            detail = f"Too many wrong tokens have come from your address. Try again in {math.ceil(left_s)} s."
            raise RefusalError(429, "too_many_tries", detail, "Authorization")

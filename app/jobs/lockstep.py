"""Keeps a job's models together: none starts a date until all have ended the one before."""

import asyncio
from collections.abc import Iterable


class Lockstep:
    def __init__(self, members: Iterable[int]) -> None:
        self._next = dict.fromkeys(members, "")  # each one's earliest date that has not ended; "" is not yet known
        self._changed = asyncio.Condition()

    async def reach(self, member: int, date: str) -> None:
        """Says that the member has ended all before `date`, and waits until the others have too."""
        async with self._changed:
            self._next[member] = date
            self._changed.notify_all()
            await self._changed.wait_for(lambda: min(self._next.values()) >= date)

    async def leave(self, member: int) -> None:
        async with self._changed:
            del self._next[member]
            self._changed.notify_all()

"""The adapters that a use case works with."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

from backtape.adapters.bus import Bus, connect
from backtape.adapters.home import home_path

if TYPE_CHECKING:
    from backtape.adapters.cache import Cache


class Session:
    """Belongs to the event loop that opened it."""

    def __init__(self, bus: Bus, url: str | None) -> None:
        self.bus = bus
        self.url = url  # as it was asked for, so that another thread can connect in the same way
        self._cache: Cache | None = None

    @property
    def cache(self) -> "Cache":
        if self._cache is None:
            from backtape.adapters.cache import Cache  # SQLAlchemy is slow to import, and `cancel` has one second

            self._cache = Cache(home_path() / "cache.sqlite")
        return self._cache

    async def close(self) -> None:
        if self._cache is not None:
            await self._cache.close()


@asynccontextmanager
async def open_session(url: str | None = None) -> AsyncIterator[Session]:
    async with connect(url) as bus:
        session = Session(bus, url)
        try:
            yield session
        finally:
            await session.close()

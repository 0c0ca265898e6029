"""What a worker holds so that its forked children need not load it: libraries, and the ticks that runs share."""

import os
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module

from backtape.adapters.cache import Cache
from backtape.adapters.home import home_path
from backtape.adapters.logs import get_logger
from backtape.events.control import SegmentRef
from backtape.events.errors import BacktapeError
from backtape.pool.backlog import SWEEP_LABEL
from backtape.pool.work import RunWork, Work
from backtape.service.session import Session
from backtape.service.store.reports import current_checkpoint
from backtape.service.store.segments import share_segments
from backtape.service.store.stored_run import read_plan

# Importing these starts no thread and reads no project. Any other module is imported anew by each child that wants it.
_SHARED_PACKAGES = frozenset(
    {"backtape", "aiohttp", "aiosqlite", "anyio", "ccxt", "genai_prices", "httpcore2", "httpx2", "mcp", "openai"}
    | {"exchange_calendars", "numpy", "pandas", "pyarrow", "pydantic", "sqlalchemy"}
    | {"scipy", "sklearn", "statsmodels", "talib", "langchain_core", "langchain_openai", "langgraph"}
)
_EVERY_RUN_NEEDS = ("aiosqlite", "numpy.random", "sqlalchemy.dialects.sqlite.aiosqlite")
_TAPES_REMEMBERED = 8
_REHEARSAL = "a rehearsal"  # an owner in the cache that no run can be


class WarmStart:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._bus = session.bus
        named = os.environ.get("BACKTAPE_PRELOAD", "").replace(",", " ").split()
        self._packages = _SHARED_PACKAGES | {name.partition(".")[0] for name in named}
        self._to_import = [*_EVERY_RUN_NEEDS, *named]
        self._tapes: deque[tuple[SegmentRef, ...]] = deque(maxlen=_TAPES_REMEMBERED)

    def note_imports(self, names: Iterable[str]) -> None:
        """Of a child that has ended. The next one probably needs the same."""
        self._to_import += [name for name in names if name.partition(".")[0] in self._packages]

    async def prepare(self, work: Work) -> None:
        names, self._to_import = self._to_import, []
        for name in names:
            try:
                import_module(name)
            except Exception as error:
                get_logger().debug("not_preloaded", module=name, error=str(error))
        if isinstance(work, RunWork):
            with suppress(BacktapeError):  # the child meets the same fault, and records it
                if len(self._tapes) == 1:  # not before the first run, which would start that much later
                    await self._rehearse_saving(work)
                await self._share_ticks(work)

    async def _rehearse_saving(self, work: RunWork) -> None:
        """A process's first save of a report sets up much that each child would otherwise set up again."""
        checkpoint = await current_checkpoint(self._session, work.claimed)
        cache = Cache(home_path() / "cache.sqlite")
        await cache.save(_REHEARSAL, checkpoint, {"summary": b"", "tables": b""})
        await cache.forget(_REHEARSAL)
        await cache.close()  # a connection must not cross a fork

    async def _share_ticks(self, work: RunWork) -> None:
        segments = (await read_plan(self._bus, work.claimed)).segments
        if segments in self._tapes or SWEEP_LABEL in work.claimed.labels:
            await share_segments(self._bus, segments)
        self._tapes.append(segments)

"""Projections, cached in SQLite. The cache is disposable: whatever is wrong with it, it starts afresh."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from sqlalchemy import Column, Connection, Integer, LargeBinary, MetaData, String, Table, delete, event, select
from sqlalchemy.dialects.sqlite import insert
from sqlalchemy.engine import URL
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine
from sqlalchemy.schema import CreateTable

from backtape.adapters.logs import get_logger

_Result = TypeVar("_Result")
_SCHEMA_VERSION = 1
_schema = MetaData()
_rows = Table(
    "projections",
    _schema,
    Column("owner", String, primary_key=True),
    Column("name", String, primary_key=True),
    Column("checkpoint", String, nullable=False),  # what the body was folded from
    Column("crc", Integer, nullable=False),  # SQLite does not notice a changed byte inside a value
    Column("body", LargeBinary, nullable=False),
)
# The engine that was closed last. It has no connection, so another loop or a forked child can use what it has compiled.
_spare: dict[Path, AsyncEngine] = {}


class _OtherVersionError(Exception):
    pass


class Cache:
    """Named bodies under an owner, such as a run. Each is saved in one row with its checkpoint."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._engine: AsyncEngine | None = None

    async def load(self, owner: str, name: str, checkpoint: str) -> bytes | None:
        found = await self.latest(owner, name)
        return found[1] if found and found[0] == checkpoint else None

    async def latest(self, owner: str, name: str) -> tuple[str, bytes] | None:
        """The checkpoint and the body, for a fold that carries on from where it was."""
        query = select(_rows.c.checkpoint, _rows.c.crc, _rows.c.body).where(
            _rows.c.owner == owner, _rows.c.name == name
        )
        row = await self._run(lambda connection: connection.execute(query).first())
        if row is None or not isinstance(row.body, bytes) or row.crc != _crc(str(row.checkpoint), row.body):
            return None
        return row.checkpoint, row.body

    async def save(self, owner: str, checkpoint: str, bodies: Mapping[str, bytes]) -> None:
        rows: Sequence[Mapping[str, object]] = [
            {"owner": owner, "name": name, "checkpoint": checkpoint, "crc": _crc(checkpoint, body), "body": body}
            for name, body in bodies.items()
        ]
        await self._run(lambda connection: connection.execute(insert(_rows).prefix_with("OR REPLACE"), rows))

    async def forget(self, owner: str | None = None) -> None:
        """One owner's rows, or all."""
        statement = delete(_rows) if owner is None else delete(_rows).where(_rows.c.owner == owner)
        await self._run(lambda connection: connection.execute(statement))

    async def close(self) -> None:
        engine, self._engine = self._engine, None
        if engine is not None:
            await engine.dispose()
            _spare.clear()
            _spare[self._path] = engine

    async def _run(self, work: Callable[[Connection], _Result]) -> _Result | None:
        """None if the cache cannot be used, which costs time and never a result."""
        for _ in range(2):
            try:
                self._engine = self._engine or _spare.pop(self._path, None) or _open(self._path)
                async with self._engine.begin() as connection:
                    await connection.run_sync(_ensure_schema)
                    return await connection.run_sync(work)
            except (DBAPIError, _OtherVersionError) as error:
                get_logger().info("cache_unusable", error=str(getattr(error, "orig", "another version")))
                await self.close()
                if "is locked" in str(error) or not self._discard():
                    break
        return None

    def _discard(self) -> bool:
        try:
            for suffix in ("", "-journal"):
                Path(f"{self._path}{suffix}").unlink(missing_ok=True)
        except OSError:
            return False
        return True


def _crc(checkpoint: str, body: bytes) -> int:
    return zlib.crc32(body, zlib.crc32(checkpoint.encode()))


def _open(path: Path) -> AsyncEngine:
    engine = create_async_engine(URL.create("sqlite+aiosqlite", database=str(path)), connect_args={"timeout": 10})
    # Nothing here is worth waiting for the disk: the log is the record.
    event.listen(engine.sync_engine, "connect", lambda connection, _: connection.execute("PRAGMA synchronous = OFF"))
    return engine


def _ensure_schema(connection: Connection) -> None:
    if connection.info.get("has_schema"):
        return
    version = connection.exec_driver_sql("PRAGMA user_version").scalar()
    if version == 0:
        connection.execute(CreateTable(_rows, if_not_exists=True))
        connection.exec_driver_sql(f"PRAGMA user_version = {_SCHEMA_VERSION}")
    elif version != _SCHEMA_VERSION:
        raise _OtherVersionError
    connection.info["has_schema"] = True

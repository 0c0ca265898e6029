"""A run as one file: its events, ticks and agent, and nothing about where it ran."""

import asyncio
import re
from contextlib import aclosing, closing
from pathlib import Path
from typing import IO

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from backtape.adapters.archive import ArchiveWriter, open_archive, replacing
from backtape.adapters.bus import Bus
from backtape.events.control import Status
from backtape.events.errors import BacktapeError, ConflictError, InputError
from backtape.events.export import EVENTS, MANIFEST, Manifest, Stamp, blob_member, portable, ticks_member
from backtape.service.store.damage import damage_warnings, read_sound_part
from backtape.service.store.origins import require_run

_URL = re.compile(r"\b[a-z][a-z0-9+]*://\S+")
_FOLDERS = re.compile(r"(?<![^\s('\"])(?:~|[A-Za-z]:)?[/\\][^:\n]*[/\\]")  # a folder's name may hold spaces


class Transfer(Struct, frozen=True, kw_only=True):
    """What was exported or imported."""

    run_id: str
    digest: str | None
    status: Status
    events: int
    ticks: int
    warnings: list[str] = []


async def write_export(bus: Bus, run_id: str, file: IO[bytes]) -> Transfer:
    """An unfinished run is exported as far as it has got, with the ticks that it has yet to play.

    A damaged run is exported up to the damage, as an unfinished one.
    """
    run = await read_sound_part(bus, run_id)
    require_run(run.state)
    cut = damage_warnings(run)
    warnings = _placeless((*run.plan.warnings, *cut))
    plan = replace(run.plan, config=run.config, segments=tuple(run.segments), turns=tuple(run.turns), warnings=warnings)
    plan = replace(plan, sources=_placeless(plan.sources))
    manifest = Manifest(
        format=run.config.format,
        run_id=run_id,
        digest=run.digest,
        events=len(run.events),
        through_at=run.through_at,
        plan=portable(plan),
        versions=run.state.versions,
    )
    with closing(ArchiveWriter(file)) as archive:
        archive.add(MANIFEST, msgspec.json.format(msgspec.json.encode(manifest)))
        await asyncio.to_thread(archive.add, EVENTS, b"\n".join([*run.log.lines, b""]))
        for name in run.blobs:
            archive.add(blob_member(name), await bus.content.get("blob", name))
        names = [ref.name for ref in run.segments]
        async with aclosing(bus.content.get_many("ticks", names)) as segments:
            for name in names:
                await asyncio.to_thread(archive.add, ticks_member(name), await anext(segments))
    ticks = sum(ref.ticks for ref in run.segments)
    status = "damaged" if run.damage else run.state.status
    return Transfer(run_id=run_id, digest=run.digest, status=status, events=len(run.events), ticks=ticks, warnings=cut)


async def export_to(bus: Bus, run_id: str, path: Path, overwrite: bool = False) -> Transfer:
    """Without `overwrite`, only an empty file or an earlier export of the same run id is replaced."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file. Name one to write, such as {run_id}.backtape.")
    if path.is_file() and path.stat().st_size and not overwrite and _run_in(path) != run_id:
        raise ConflictError(f"{path} exists, and is not an export of {run_id}. Choose another name, or add --force.")
    with replacing(path) as file:
        return await write_export(bus, run_id, file)


def _placeless(texts: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(_FOLDERS.sub("", _URL.sub("<url>", text)) for text in texts)


def _run_in(path: Path) -> str | None:
    try:
        with open_archive(path) as archive:
            return msgspec.json.decode(archive.read(MANIFEST), type=Stamp).run_id
    except (BacktapeError, ValueError, RecursionError):
        return None

"""Keeping the bytes that the embedded server discards when it starts.

After an unclean stop it cuts each block file at its first bad record, in place and without a word. So the blocks are
copied first, and the copy of any that was cut stays in `bus/salvage/`.
"""

import secrets
import shutil
import time
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from backtape.adapters.bus import disk
from backtape.adapters.bus.kept_blocks import record_ends, records_in
from backtape.adapters.bus.layout import STATE_PREFIX
from backtape.adapters.bus.witness import Witness

_BLOCKS = "bus/store/jetstream/*/streams/*/msgs/*.blk"
_NAMED = 20
_SPARE_BYTES = 4 << 20  # the copies must leave the server room to start


@contextmanager
def guarding_store(home: Path) -> Iterator[None]:
    """Wraps the server's start."""
    ran_out, suspects = disk.ran_out(home), _suspects(home)
    pending = home / "bus" / "salvage" / "pending"
    if not suspects and not pending.exists():
        yield
        return
    witness = Witness((), home)
    witness.raise_doubt()
    sizes = {block: block.stat().st_size for block in suspects}
    torn = {block for block in suspects if not _is_framed(block.read_bytes())}
    for block in sorted(suspects, key=lambda block: block not in torn):
        _copy(block, pending / _name_of(block), home)
    for block in torn:
        # With its index the server would cut the block later, at the first read, and then leave consumers stranded.
        block.with_name("index.db").unlink(missing_ok=True)
    yield  # if the start fails, the copies stay for the next
    streams = next(home.glob("bus/store/jetstream/*/streams"), home)
    sizes |= {streams / copy.parent.name / "msgs" / copy.name: copy.stat().st_size for copy in pending.glob("*/*.blk")}
    kept, losses = pending.with_name(f"{time.strftime('%y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(2)}"), []
    for block, size in sorted(sizes.items()):
        copy = pending / _name_of(block)
        if copy.exists():
            discarded = _discarded(block, copy.read_bytes())
            lost, about = len(discarded), _contents(discarded)
        else:
            lost, about = max(size - block.stat().st_size, 0) if block.exists() else 0, ", with no room to keep them"
        if lost and copy.exists():
            (kept / _name_of(block)).parent.mkdir(parents=True, exist_ok=True)
            copy.replace(kept / _name_of(block))
        if lost and not (ran_out and block in torn):  # a write that met a full disk was never acknowledged
            losses.append(f"The server discarded {lost:,} bytes of {block.parents[1].name} as it started{about}.")
    if losses and kept.exists():
        losses.append(f"The bytes are kept, and `backtape restore {kept}` mends the runs that are whole in them.")
    witness.raise_doubt(losses)
    shutil.rmtree(pending, ignore_errors=True)


def _suspects(home: Path) -> list[Path]:
    """Every block after an unclean stop, and otherwise those that were changed while the server was down."""
    stopped_at = 0
    if "Server Exiting" in disk.log_tail(home)[-2_000:]:
        stopped_at = (home / "bus" / "server.log").stat().st_mtime_ns
    return [block for block in home.glob(_BLOCKS) if block.stat().st_mtime_ns > stopped_at]


def _name_of(block: Path) -> Path:
    return Path(block.parents[1].name, block.name)


def _copy(block: Path, copy: Path, home: Path) -> None:
    """A copy from a start that was interrupted is older than any cut, so it stays."""
    if copy.exists() or disk.free_bytes(home) < block.stat().st_size + _SPARE_BYTES:
        return
    with suppress(OSError):
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(block, copy.with_suffix(".new")).replace(copy)


def _discarded(block: Path, before: bytes) -> bytes:
    """The server also removes a block that holds no message, and may add to one that it has cut."""
    if not block.exists():
        return before if any(records_in(before)) or not _is_framed(before) else b""
    if (after := block.read_bytes()).startswith(before):
        return b""
    starts = [0, *record_ends(before)]
    return before[starts[bisect_left(starts, True, key=lambda start: not after.startswith(before[:start])) - 1] :]


def _is_framed(data: bytes) -> bool:
    return max(record_ends(data), default=0) == len(data)


def _contents(discarded: bytes) -> str:
    """The runs, feeds and records that the bytes tell of. A run's ticks and code are found out by checking it."""
    names = set()
    for subject, _, _ in records_in(discarded):
        _, kind, name, *_ = [*subject.split("."), ""]
        if kind in ("run", "control", "feed"):
            names.add(f"{'feed' if kind == 'feed' else 'run'} {name}")
        elif subject.startswith(STATE_PREFIX) and name not in ("pin", "reclaimer", "worker"):
            names.add(f"record {subject.removeprefix(STATE_PREFIX)}")
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return f", about {', '.join(sorted(names)[:_NAMED])}{more}" if names else ""

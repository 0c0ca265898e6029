"""What a record refers to: any hash in it, and any in a blob so named. No kind of record need be known here."""

import re
from contextlib import aclosing

from backtape.adapters.bus import Bus

_HASH = re.compile(rb"(?<![0-9a-f])[0-9a-f]{64}(?![0-9a-f])")


def names_in(data: bytes) -> set[str]:
    return {name.decode() for name in _HASH.findall(data)}


async def reachable(bus: Bus, names: set[str], blobs: set[str]) -> set[str]:
    """`names`, and all that they lead to. `blobs` are the names of those that are stored."""
    reached: set[str] = set()
    while new := names - reached:
        reached |= new
        async with aclosing(bus.content.get_many("blob", new & blobs)) as named:
            names = {name async for blob in named for name in names_in(blob)}
    return reached

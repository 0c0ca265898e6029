"""The worker image, pinned on the bus. It is read as each worker is launched, so a new pin disturbs nothing."""

import re

from backtape.adapters.bus import Bus
from backtape.events.errors import InputError

_KEY = "pool.image"
_REFERENCE = re.compile(r"[A-Za-z0-9][A-Za-z0-9._/:@-]{0,399}")


async def read_image(bus: Bus) -> str | None:
    found = await bus.state.get(_KEY)
    return found[0].decode() if found else None


async def pin_image(bus: Bus, image: str) -> None:
    if not _REFERENCE.fullmatch(image):
        raise InputError(f"{image[:80]!r} is not an image. Write it like HOST/NAME:TAG or HOST/NAME@sha256:DIGEST.")
    await bus.state.put(_KEY, image.encode())

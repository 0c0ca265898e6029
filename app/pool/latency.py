"""The latency that workers and servers have seen, added up on the bus."""

from contextlib import suppress

import msgspec

from backtape.adapters.bus import Bus
from backtape.adapters.latency import Service, Tallies, Tally, add_tallies, summed, take_tallies

_KEY = "pool.latency"


async def publish_latency(bus: Bus) -> None:
    if not (tallies := take_tallies()):
        return
    try:
        await bus.state.update(_KEY, lambda value: msgspec.json.encode(summed(_decoded(value), tallies)))
    except BaseException:
        add_tallies(tallies)  # an outage is when they matter most
        raise


async def read_latency(bus: Bus) -> Tallies:
    found = await bus.state.get(_KEY)
    return _decoded(found[0] if found else None)


def _decoded(value: bytes | None) -> Tallies:
    """Totals that cannot be read start again from zero, which Prometheus takes for a restart."""
    with suppress(ValueError):
        return summed({}, msgspec.json.decode(value or b"{}", type=dict[Service, Tally]))
    return {}

"""What bypassing nats-py's per-message work gains: this process's CPU time to write and read a log, both ways."""

import asyncio
import os
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from backtape.adapters.bus import channels, connect, stop_embedded, wire

REPEATS = 5


async def cpu_seconds(run_id: str, events: int) -> tuple[float, float]:
    entries = [
        ("fill", b'{"type":"fill","seq":%d,"at":7,"note":"%b"}' % (seq + 1, b"x" * 150)) for seq in range(events)
    ]
    async with connect() as bus:
        began = time.process_time()
        await bus.log.writer(run_id).commit(entries)
        written = time.process_time()
        assert len((await bus.log.read(run_id)).lines) == events
        return written - began, time.process_time() - written


def main(events: int) -> None:
    times: dict[str, list[tuple[float, float]]] = {"direct": [], "public": []}
    with tempfile.TemporaryDirectory() as home:
        os.environ["BACKTAPE_HOME"] = home
        try:
            for repeat in range(REPEATS):
                for name, channel in (("direct", channels.DirectChannel), ("public", channels.PublicChannel)):
                    with mock.patch.object(wire, "channel_for", channel):
                        times[name].append(asyncio.run(cpu_seconds(f"{name}-{repeat}", events)))
        finally:
            stop_embedded(Path(home))
    for index, task in enumerate(("write", "read")):
        direct, public = (min(each[index] for each in times[name]) for name in times)
        print(
            f"{task} {events:,} events: {direct:.3f} s direct, {public:.3f} s through nats-py ({public / direct:.1f}x)"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)

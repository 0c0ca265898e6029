"""Publishes a random walk as one-second bars: python publisher.py "$(backtape bus url)"

To publish real bars, keep `publish` and replace `random_bars`.
"""

import argparse
import asyncio
import json
import random
import time
from collections.abc import AsyncIterator
from contextlib import suppress

import nats
from nats.js import JetStreamContext

SUBJECT = "backtape.feed.demo"


async def publish(stream: JetStreamContext, record: dict[str, object]) -> None:
    """Repeats until the stream has the record. A run ignores any copies that this makes."""
    while True:
        try:
            await stream.publish(SUBJECT, json.dumps(record).encode())
            return
        except nats.errors.Error as error:
            print(f"retrying: {error}")
            await asyncio.sleep(1)


async def random_bars(count: int) -> AsyncIterator[dict[str, object]]:
    first_second, price = int(time.time()), 100.0
    for second in range(first_second, first_second + count):
        await asyncio.sleep(second + 1.01 - time.time())  # a bar is published only once it has closed
        previous, price = price, round(price * random.gauss(1, 0.002), 2)
        prices = {"open": previous, "high": max(previous, price), "low": min(previous, price), "close": price}
        yield {"type": "bar", "symbol": "DEMO", "open_at": second * 1000, **prices, "volume": 1}


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="what `backtape bus url` prints")
    parser.add_argument("--bars", type=int, default=600)
    arguments = parser.parse_args()
    async with await nats.connect(arguments.url, max_reconnect_attempts=-1) as client:
        async for bar in random_bars(arguments.bars):
            await publish(client.jetstream(), bar)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main())

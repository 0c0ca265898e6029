"""The same fills with nothing but a NATS client, through a durable JetStream consumer.

Run it with `python plain_nats.py "$(backtape bus url)"`.
"""

import asyncio
import json
import sys

import nats


async def main(url: str) -> None:
    client = await nats.connect(url)
    fills = await client.jetstream().subscribe("backtape.run.*.fill", durable="plain-example", manual_ack=True)
    async for message in fills.messages:
        run_id, fill = message.subject.split(".")[2], json.loads(message.data)
        print(run_id, fill["seq"], fill["side"], fill["qty"], fill["symbol"], "at", fill["price"], flush=True)
        await message.ack()


asyncio.run(main(sys.argv[1]))

"""Prints every fill of every run, and picks up where it left off when it is started again.

Run it with `python consumer.py`, and start a backtest in another terminal.
"""

import asyncio

import backtape


async def main() -> None:
    async for run_id, fill in backtape.subscribe(types="fill", durable="example-consumer"):
        print(run_id, fill.seq, fill.side, fill.qty, fill.symbol, "at", fill.price, flush=True)


asyncio.run(main())

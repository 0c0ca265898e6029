"""A stand-in for a fill consumer: four database connections, and 5 ms for each write."""

import asyncio

connections = asyncio.Semaphore(4)


async def store_fill() -> None:
    async with connections:
        await asyncio.sleep(0.005)

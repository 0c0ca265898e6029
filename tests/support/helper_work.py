"""Work for the server's helper processes, which have to be able to import it."""

import asyncio


async def note_once_open(session, gate, notes, name):
    while not gate.exists():
        await asyncio.sleep(0.01)
    with notes.open("a") as file:
        print(name, file=file)

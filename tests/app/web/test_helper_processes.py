import asyncio

from backtape.web.guard import Guard
from backtape.web.helper_processes import Lane
from support.helper_work import note_once_open


async def test_a_read_is_dropped_if_its_client_leaves_while_it_waits_but_a_change_is_not(home, tmp_path):
    lane, gate, notes, left = Lane(width=1, limit_s=120), tmp_path / "gate", tmp_path / "notes", set()
    waiting = asyncio.Semaphore(0)

    async def route(scope, receive, send):
        waiting.release()
        await lane(note_once_open, gate, notes, scope["name"])

    async def request(method, name):
        unread = [{"type": "http.request", "body": b""}]

        async def receive():
            if not unread and name not in left:
                await asyncio.Future()
            return unread.pop() if unread else {"type": "http.disconnect"}

        scope = {"type": "http", "method": method, "path": "/health", "headers": [(b"host", b"localhost")]}
        await Guard(route, (), False)(scope | {"name": name}, receive, None)

    async with asyncio.TaskGroup() as requests:
        for method, name in (("GET", "first"), ("GET", "gone"), ("POST", "change"), ("GET", "patient")):
            requests.create_task(request(method, name))
            await waiting.acquire()
        left |= {"gone", "change"}
        gate.touch()
    assert notes.read_text().split() == ["first", "change", "patient"]

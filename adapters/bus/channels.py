"""Two ways to carry Backtape's messages over a nats-py client. Every use of its private parts is in this file.

`DirectChannel` bypasses the client's per-message coroutines and header parsing; benchmarks/channels.py measures the
gain. `PublicChannel` takes over if a release of nats-py lacks a part that the other needs.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from nats import errors as nats_errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

Receiver = Callable[[bytes, bytes], None]  # takes the raw header block and the payload

OWN_SID = b"b"  # nats-py's subscription ids are numbers


class InformedClient(Client):
    """Keeps every INFO. An account's `max_payload` comes in the second, which nats-py ignores."""

    def __init__(self) -> None:
        super().__init__()
        self.info: dict[str, Any] = {}

    async def _process_info(self, info: dict[str, Any], *rest: Any, **named: Any) -> None:
        self.info |= info
        await super()._process_info(info, *rest, **named)


class DirectChannel:
    """Writes to the socket, and stands in for the client's parser, which gets all that is not Backtape's."""

    def __init__(self, client: Any) -> None:
        """Raises AttributeError, with nothing changed, if the client is not built as expected."""
        self.heard_bytes = 0
        self._socket: asyncio.WriteTransport = client._transport._io_writer.transport
        self._reader: asyncio.Task[None] = client._reading_task
        self._parse_other, self.reset = client._ps.parse, client._ps.reset
        self._receivers: dict[bytes, Receiver] = {}
        self._chunks: list[bytes] = []
        self._missing_bytes = 0
        client._ps = self

    @property
    def is_open(self) -> bool:
        return not (self._reader.done() or self._socket.is_closing())  # an interrupted asyncio.run ends the reader

    def subscribe(self, sid: bytes, subject: bytes, receive: Receiver) -> None:
        self._socket.write(b"SUB %b %b\r\n" % (subject, sid))
        self._receivers[sid] = receive

    def unsubscribe(self, sid: bytes) -> None:
        del self._receivers[sid]
        if self.is_open:
            self._socket.write(b"UNSUB %b\r\n" % sid)

    def publish(self, publications: bytes) -> None:
        self._socket.write(publications)

    def abort(self) -> None:
        self._socket.abort()

    async def parse(self, data: bytes = b"") -> None:
        self.heard_bytes += len(data)
        self._chunks.append(data)
        self._missing_bytes -= len(data)
        if self._missing_bytes > 0:
            return
        data = b"".join(self._chunks)
        start, size, receivers = 0, len(data), self._receivers
        while (line_end := data.find(b"\r\n", start)) >= 0:
            words = data[start:line_end].split()
            body = line_end + 2
            has_headers = words[0] == b"HMSG"
            if not has_headers and words[0] != b"MSG":
                await self._parse_other(data[start:body])
                start = body
                continue
            end = body + int(words[-1])
            if end + 2 > size:
                self._missing_bytes = end + 2 - size
                break
            if receive := receivers.get(words[2]):
                payload = body + int(words[-2]) if has_headers else body
                receive(data[body:payload], data[payload:end])
            elif not words[2].startswith(OWN_SID):
                await self._parse_other(data[start : end + 2])
            start = end + 2
        self._chunks = [data[start:]]


class PublicChannel:
    """The same through nats-py's documented calls, which one task makes in order."""

    def __init__(self, client: Client) -> None:
        self.heard_bytes = 0
        self._client = client
        self._subscriptions: dict[bytes, Subscription] = {}
        self._calls: asyncio.Queue[Callable[[], Awaitable[None]]] = asyncio.Queue()
        self._caller = asyncio.create_task(self._make_calls())

    @property
    def is_open(self) -> bool:
        return not self._caller.done()

    def subscribe(self, sid: bytes, subject: bytes, receive: Receiver) -> None:
        async def deliver(message: Msg) -> None:
            self.heard_bytes += len(message.data) + 1
            receive(_header_block(dict(message.headers or {})), message.data)

        async def call() -> None:
            self._subscriptions[sid] = await self._client.subscribe(subject.decode(), cb=deliver)

        self._calls.put_nowait(call)

    def unsubscribe(self, sid: bytes) -> None:
        self._calls.put_nowait(lambda: self._subscriptions.pop(sid).unsubscribe())

    def publish(self, publications: bytes) -> None:
        self._calls.put_nowait(partial(self._publish_each, publications))

    def abort(self) -> None:
        self._caller.cancel()

    async def _make_calls(self) -> None:
        with suppress(OSError, nats_errors.Error):  # the wire is then seen to be closed
            while True:
                await (await self._calls.get())()

    async def _publish_each(self, data: bytes) -> None:
        start = 0
        while start < len(data):
            body = data.index(b"\r\n", start) + 2
            verb, subject, *rest = data[start:body].decode().split()
            end = body + int(rest.pop())
            payload = body + int(rest.pop()) if verb == "HPUB" else body
            headers = dict(line.split(": ", 1) for line in data[body:payload].decode().split("\r\n")[1:-2])
            await self._client.publish(subject, data[payload:end], "".join(rest), headers or None)
            start = end + 2


def _header_block(headers: dict[str, str]) -> bytes:
    if not headers:
        return b""
    first = f"NATS/1.0 {headers.pop('Status', '')} {headers.pop('Description', '')}".rstrip()
    return "\r\n".join([first, *(f"{name}: {value}" for name, value in headers.items()), "", ""]).encode()


def channel_for(client: Client) -> DirectChannel | PublicChannel:
    try:
        return DirectChannel(client)
    except AttributeError:
        return PublicChannel(client)

"""One connection to one server.

nats-py does the handshake, TLS, credentials and pings. Backtape's own messages bypass its per-message coroutines and
header parsing, which cost more than storing them does. Every use of nats-py's private parts is in this file.
"""

import asyncio
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any
from urllib.parse import unquote, urlsplit

from nats import errors as nats_errors
from nats.aio.client import Client
from nats.protocol.parser import Parser

from backtape.adapters.bus.settings import Settings, address_of
from backtape.events.errors import BusError

Frame = tuple[bytes, bytes]  # the raw header block and the payload
Receiver = Callable[[bytes, bytes], None]

STATUS_LINE = b"NATS/1.0 "
_OWN_SID = b"b"  # nats-py's subscription ids are numbers
_WAIT_SLICE_S = 0.25
_HEADER_ROOM_BYTES = 2_048


class TransientError(Exception):
    """A failure that a restart or an election explains. The request may or may not have taken effect."""


def header(headers: bytes, name: bytes) -> bytes | None:
    start = headers.rfind(b"\r\n%b: " % name)
    if start < 0:
        return None
    start += len(name) + 4
    return headers[start : headers.index(b"\r\n", start)]


def status(headers: bytes) -> int | None:
    return int(headers[9:12]) if headers.startswith(STATUS_LINE) else None


def publication(subject: bytes, reply: bytes, headers: bytes, payload: bytes) -> bytes:
    """The bytes that publish one message. `headers` is zero or more lines, each ending in CRLF."""
    if not headers:
        return b"PUB %b %b %d\r\n%b\r\n" % (subject, reply, len(payload), payload)
    size = len(headers) + 12
    sizes = (size, size + len(payload))
    return b"HPUB %b %b %d %d\r\nNATS/1.0\r\n%b\r\n%b\r\n" % (subject, reply, *sizes, headers, payload)


class _Splitter(Parser):
    """Hands Backtape's messages straight to their receivers, and everything else to nats-py."""

    def __init__(self, client: Client, receivers: dict[bytes, Receiver]) -> None:
        super().__init__(client)
        self._receivers = receivers
        self._chunks: list[bytes] = []
        self._missing_bytes = 0

    async def parse(self, data: bytes = b"") -> None:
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
                await super().parse(data[start:body])
                start = body
                continue
            end = body + int(words[-1])
            if end + 2 > size:
                self._missing_bytes = end + 2 - size
                break
            if receive := receivers.get(words[2]):
                payload = body + int(words[-2]) if has_headers else body
                receive(data[body:payload], data[payload:end])
            elif not words[2].startswith(_OWN_SID):
                await super().parse(data[start : end + 2])
            start = end + 2
        self._chunks = [data[start:]]


class Wire:
    def __init__(self, url: str) -> None:
        self.url = url
        self.address = address_of(url)
        self.client = Client()
        self.lost = asyncio.Event()
        self.last_error: Exception | None = None
        self._inbox = b"_INBOX.%b." % secrets.token_hex(11).encode()
        self._ids = count()
        self._receivers: dict[bytes, Receiver] = {}
        self._waiting: dict[asyncio.Future[None], bytes] = {}

    async def open(self, settings: Settings) -> None:
        parts = urlsplit(self.url)
        name, password = (unquote(text) if text else text for text in (parts.username, parts.password))
        await self.client.connect(
            f"{parts.scheme}://{self.address}",
            user=None if password is None else name,
            password=password,
            token=name if password is None else None,
            name="backtape",
            error_cb=self._on_error,
            closed_cb=self._on_closed,
            allow_reconnect=False,  # a new wire replaces this one, so that no half-sent batch is ever replayed
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            tls=settings.tls,
            user_credentials=settings.creds_path,
        )
        self.client._ps = _Splitter(self.client, self._receivers)

    async def close(self) -> None:
        await self._on_closed()
        with suppress(OSError, nats_errors.Error):  # TimeoutError is an OSError
            await asyncio.wait_for(self.client.close(), 1)
        if self._socket is not None:
            self._socket.abort()

    @property
    def server_info(self) -> dict[str, Any]:
        return self.client._server_info

    @property
    def room_bytes(self) -> int:
        """The largest payload that fits in one message beside our headers."""
        return self.client.max_payload - _HEADER_ROOM_BYTES

    @property
    def is_open(self) -> bool:
        socket, reader = self._socket, self.client._reading_task
        if socket is None or reader is None or reader.done():  # an interrupted asyncio.run cancels the reader too
            return False
        return not self.lost.is_set() and self.client.is_connected and not socket.is_closing()

    @property
    def _socket(self) -> asyncio.WriteTransport | None:
        writer: asyncio.StreamWriter | None = getattr(self.client._transport, "_io_writer", None)
        return writer.transport if writer else None

    @contextmanager
    def subscribed(self, subject: bytes, receive: Receiver) -> Iterator[None]:
        sid = b"%b%d" % (_OWN_SID, next(self._ids))
        self._send(b"SUB %b %b\r\n" % (subject, sid))
        self._receivers[sid] = receive
        try:
            yield
        finally:
            del self._receivers[sid]
            with suppress(TransientError):
                self._send(b"UNSUB %b\r\n" % sid)

    async def exchange(
        self, subject: bytes, compose: Callable[[bytes], bytes], is_last: Callable[[bytes, bytes], bool], wait_s: float
    ) -> list[Frame]:
        """Sends `compose(reply subject)` before the first wait, and gathers the replies up to the last."""
        reply = b"%b%d" % (self._inbox, next(self._ids))
        frames: list[Frame] = []
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def receive(headers: bytes, payload: bytes) -> None:
            if not done.done():
                frames.append((headers, payload))
                if is_last(headers, payload):
                    done.set_result(None)

        with self.subscribed(reply, receive):
            self._send(compose(reply))
            self._waiting[done] = subject
            try:
                await self._wait(done, frames, wait_s)
            finally:
                del self._waiting[done]
                done.cancel()
        return frames

    async def _wait(self, done: asyncio.Future[None], frames: list[Frame], wait_s: float) -> None:
        # Silence is counted in slices, so that the time for which a caller blocked the loop counts as one slice.
        silent_s = 0.0
        while silent_s < wait_s and self.is_open:
            heard = len(frames)
            await asyncio.wait([done], timeout=_WAIT_SLICE_S)
            if done.done():
                return done.result()
            silent_s = 0.0 if len(frames) > heard else silent_s + _WAIT_SLICE_S
        if not await self._answers_ping():
            await self.close()
        if done.done():
            return done.result()
        raise TransientError("it did not answer")

    async def _answers_ping(self) -> bool:
        with suppress(OSError, nats_errors.Error):
            if self.is_open:
                await self.client.flush(2)
                return True
        return False

    def _send(self, data: bytes) -> None:
        socket = self._socket
        if socket is None or not self.is_open:
            raise TransientError("the connection was lost")
        socket.write(data)

    async def _on_error(self, error: Exception) -> None:
        self.last_error = error
        text = str(error).lower()
        if "permissions violation" not in text:
            return
        for done, subject in self._waiting.items():
            named = subject.decode() if "for publish" in text else self._inbox.decode()
            if named.lower() in text and not done.done():
                done.set_exception(
                    BusError(
                        f"The NATS server at {self.address} does not permit this user to use {named}. "
                        "Ask its operator for that permission, or connect as another user."
                    )
                )

    async def _on_closed(self) -> None:
        self.lost.set()
        for done in self._waiting:
            if not done.done():
                done.set_exception(TransientError("the connection was lost"))

"""One connection to one server. nats-py does the handshake, TLS, credentials and pings."""

import asyncio
import json
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from nats import errors as nats_errors

from backtape.adapters.bus.channels import (
    OWN_SID,
    DirectChannel,
    InformedClient,
    PublicChannel,
    Receiver,
    channel_for,
)
from backtape.adapters.bus.settings import Settings, address_of, credentials_of
from backtape.events.errors import BusError

Frame = tuple[bytes, bytes]  # the raw header block and the payload

STATUS_LINE = b"NATS/1.0 "
_WAIT_SLICE_S = 0.25
_PING_WAIT_S = 2.0
_SLOWEST_BYTES_PER_S = 32_000  # a link of 256 kbit/s is slow, and not yet dead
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


class _Request(NamedTuple):
    subject: bytes
    size_bytes: int


class Wire:
    def __init__(self, url: str, tls_hostname: str | None = None) -> None:
        """`tls_hostname` is the name that the certificate must bear, where the URL has only an address."""
        self.url = url
        self.address = address_of(url)
        self.client = InformedClient()
        self.lost = asyncio.Event()
        self.last_error: Exception | None = None
        self.tls_hostname = tls_hostname or urlsplit(url).hostname
        self._channel: DirectChannel | PublicChannel | None = None
        self._inbox = b"_INBOX.%b." % secrets.token_hex(11).encode()
        self._ids = count()
        self._waiting: dict[asyncio.Future[None], _Request] = {}
        self._pongs: set[asyncio.Task[None]] = set()

    async def open(self, settings: Settings) -> None:
        scheme, credentials = urlsplit(self.url).scheme, credentials_of(self.url)
        await self.client.connect(
            f"{scheme}://{self.address}",
            user=credentials.get("user"),
            password=credentials.get("pass"),
            token=credentials.get("token"),
            name="backtape",
            error_cb=self._on_error,
            closed_cb=self._on_closed,
            allow_reconnect=False,  # a new wire replaces this one, so that no half-sent batch is ever replayed
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            tls=settings.tls,
            tls_hostname=self.tls_hostname,
            user_credentials=settings.creds_path,
        )
        self._channel = channel_for(self.client)
        if not self.server_info or ("cluster" in self.server_info and "connect_urls" not in self.server_info):
            greeting = await self._greeting()
            self.client.info = greeting | self.client.info

    async def _greeting(self) -> dict[str, Any]:
        """Under TLS, nats-py drops the other members from the greeting, for it comes before the handshake.

        They are safe to try, since each must show a certificate for `tls_hostname` before it is sent anything.
        """
        parts = urlsplit(self.url)
        with suppress(OSError, ValueError):
            async with asyncio.timeout(_PING_WAIT_S):
                reader, writer = await asyncio.open_connection(parts.hostname, parts.port or 4222)
                try:
                    return dict(json.loads((await reader.readline()).removeprefix(b"INFO")))
                finally:
                    writer.close()
        return {}

    async def close(self) -> None:
        await self._on_closed()
        with suppress(OSError, nats_errors.Error):  # TimeoutError is an OSError
            await asyncio.wait_for(self.client.close(), 1)
        if self._channel is not None:
            self._channel.abort()
        for pong in self._pongs:
            pong.cancel()

    @property
    def server_info(self) -> dict[str, Any]:
        return self.client.info

    @property
    def room_bytes(self) -> int:
        """The largest payload that fits in one message beside our headers."""
        return int(self.server_info.get("max_payload") or self.client.max_payload) - _HEADER_ROOM_BYTES

    @property
    def is_open(self) -> bool:
        return bool(self._channel and self._channel.is_open and self.client.is_connected) and not self.lost.is_set()

    @contextmanager
    def subscribed(self, subject: bytes, receive: Receiver) -> Iterator[None]:
        channel, sid = self._open_channel(), b"%b%d" % (OWN_SID, next(self._ids))
        channel.subscribe(sid, subject, receive)
        try:
            yield
        finally:
            channel.unsubscribe(sid)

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
            self._open_channel().publish(data := compose(reply))
            self._waiting[done] = _Request(subject, len(data))
            try:
                await self._wait(done, frames, wait_s)
            finally:
                del self._waiting[done]
                done.cancel()
        return frames

    async def _wait(self, done: asyncio.Future[None], frames: list[Frame], wait_s: float) -> None:
        while await self._is_silent(done, lambda: len(frames), wait_s):
            heard = len(frames)
            if not await self._answers_ping(done):
                await self.close()
            # The pong shows that the server has the request by now. On a slow link it may only just have got it.
            if await self._is_silent(done, lambda: len(frames), _PING_WAIT_S / 2) and len(frames) == heard:
                raise TransientError("it did not answer")
        done.result()

    async def _is_silent(self, done: asyncio.Future[Any], heard: Callable[[], int], limit_s: float) -> bool:
        """False once `done` is. Silence is counted in slices, so a caller that blocked the loop costs one slice."""
        silent_s = 0.0
        while silent_s < limit_s and self.is_open and not done.done():
            before = heard()
            await asyncio.wait([done], timeout=_WAIT_SLICE_S)
            silent_s = 0.0 if heard() > before else silent_s + _WAIT_SLICE_S
        return not done.done()

    async def _answers_ping(self, done: asyncio.Future[None]) -> bool:
        """A ping queues behind uploads and its pong behind downloads, so any byte that arrives is a sign of life."""
        if (channel := self._channel) is None or not self.is_open:
            return False
        upload_s = max(request.size_bytes for request in self._waiting.values()) / _SLOWEST_BYTES_PER_S
        pong = asyncio.create_task(self._pong())
        self._pongs.add(pong)  # kept until it ends: nats-py's reader fails on a pong that nobody waits for
        pong.add_done_callback(self._pongs.discard)
        either = asyncio.create_task(asyncio.wait([pong, done], return_when=asyncio.FIRST_COMPLETED))
        try:
            return not await self._is_silent(either, lambda: channel.heard_bytes, _PING_WAIT_S + upload_s)
        finally:
            either.cancel()

    async def _pong(self) -> None:
        with suppress(OSError, nats_errors.Error):
            await self.client.flush(86_400)

    def _open_channel(self) -> DirectChannel | PublicChannel:
        if self._channel is None or not self.is_open:
            raise TransientError("the connection was lost")
        return self._channel

    async def _on_error(self, error: Exception) -> None:
        self.last_error = error
        text = str(error).lower()
        if "permissions violation" not in text:
            return
        for done, (subject, _) in self._waiting.items():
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

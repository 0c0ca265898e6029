"""A connection that mends itself, and the retrying that every operation shares."""

import asyncio
import random
import re
import ssl
import time
from collections.abc import Awaitable, Callable
from functools import cache
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from nats import errors as nats_errors

from backtape.adapters.bus import disk, embedded
from backtape.adapters.bus.jetstream import BatchIncompleteError, JetStream, NoStreamError
from backtape.adapters.bus.layout import ensure_streams, identity_of
from backtape.adapters.bus.settings import Settings, address_of
from backtape.adapters.bus.wire import TransientError, Wire
from backtape.adapters.bus.witness import Witness
from backtape.adapters.latency import timed
from backtape.adapters.logs import get_logger
from backtape.events.errors import BusError, StoreFullError

T = TypeVar("T")

OLDEST_SERVER = (2, 12, 2)  # before it, a batched read that meets a write freezes the stream
_OLDEST_SOUND_SERVER = (2, 12, 8)  # before it, atomic batches can deadlock on rare occasions
_FIRST_CONTACT_S = 2.0  # a server that was never reached is more likely misspelt than restarting
_FIRST_WAIT_S = 2.0
_LONGEST_WAIT_S = 16.0
_CUT_OFF_S = 6.0  # longer than most elections


class Link:
    wire: Wire

    def __init__(self, settings: Settings, home: Path | None) -> None:
        """With a `home`, the server is the embedded one there."""
        self.settings = settings
        self.home = home
        self.identity = ""
        self.epoch = ""  # changes whenever the store may have lost messages, and so reused their sequences
        self.witness = Witness(settings.urls)
        self.batch_events = settings.batch_events  # lowered when the server refuses a batch
        self._urls: dict[str, str | None] = dict.fromkeys(settings.urls)  # each with the name on its certificate
        self._replicated = False
        self._dialled_at = 0.0
        self._reached = self._streams_checked = self._closed = False
        self._mending = asyncio.Lock()

    async def run(self, operation: Callable[[JetStream], Awaitable[T]]) -> T:
        """Repeats `operation` until it gets an answer. On a sound connection it starts without yielding."""
        for _ in range(2):  # there may be room again, which only a server that starts afresh finds out
            try:
                return await self._retried(operation)
            except StoreFullError:
                if self.home is None:
                    raise
            await self.restart_embedded()
        assert self.home is not None
        raise disk.full_error(self.home)

    async def restart_embedded(self) -> None:
        """A server that could not write stays crippled. Of all who notice that, only the first restarts it."""
        assert self.home is not None
        wire = self.wire
        async with self._mending:
            if wire is self.wire and wire.is_open:
                await asyncio.to_thread(embedded.stop_embedded, self.home)
                await wire.close()

    async def _retried(self, operation: Callable[[JetStream], Awaitable[T]]) -> T:
        spent_s, pause_s, wait_s, moved_at_s = 0.0, 0.01, _FIRST_WAIT_S, 0.0
        while True:
            began = time.monotonic()
            try:
                if not (self._streams_checked and self.wire.is_open):
                    await self._mend(wait_s)
                with timed("bus"):
                    return await operation(JetStream(self.wire, wait_s, self._replicated, self.witness.marks))
            except BusError as error:
                self._check_disk(error)
                raise
            except TransientError as error:
                self._check_disk(error)
                if isinstance(error, NoStreamError):
                    self._streams_checked = False
                took_s = time.monotonic() - began
                spent_s += min(took_s, wait_s + 2) + pause_s  # the rest was a blocked loop, not the server's doing
                if took_s >= wait_s:
                    wait_s = min(1.25 * wait_s, _LONGEST_WAIT_S)
                patience_s = self.settings.patience_s
                if spent_s > (patience_s if self._reached or self.home else min(patience_s, _FIRST_CONTACT_S)):
                    raise self._gave_up(error) from None
                if spent_s - moved_at_s > _CUT_OFF_S:
                    moved_at_s = spent_s
                    await self._move_on()
            await asyncio.sleep(pause_s * random.uniform(0.5, 1.5))
            pause_s = min(2 * pause_s, 0.5)

    async def _move_on(self) -> None:
        """A member that is cut off from its cluster still answers pings, and nothing else."""
        is_settled = time.monotonic() - self._dialled_at > _CUT_OFF_S / 2
        if self._reached and is_settled and len(self._urls) > 1 and self.wire.is_open:
            urls = list(self._urls)
            start = urls.index(self.wire.url) + 1 if self.wire.url in urls else 0
            self._urls = {url: self._urls[url] for url in urls[start:] + urls[:start]}
            await self.wire.close()

    def _check_disk(self, error: Exception) -> None:
        """The server seldom names a full disk as the cause of what it refuses."""
        if self.home and self._reached and self.wire.is_open and disk.ran_out(self.home):
            raise StoreFullError(str(error))

    async def ready(self) -> Wire:
        async def current(jetstream: JetStream) -> Wire:
            return jetstream.wire

        return await self.run(current)

    async def close(self) -> None:
        self._closed = True
        if self._reached:
            self.witness.save_marks()
            await self.wire.close()

    async def _mend(self, wait_s: float) -> None:
        async with self._mending:
            if self._closed:
                raise BusError("This connection to the bus is closed. Use it inside its `async with connect()` block.")
            if not (self._reached and self.wire.is_open):
                self._streams_checked = False
                if self._reached:
                    await self.wire.close()
                self.wire = await self._dial_any()
                self._reached, self._dialled_at = True, time.monotonic()
            if not self._streams_checked:
                jetstream = JetStream(self.wire, wait_s, replicated=True)
                self.witness.look_back()
                infos = await ensure_streams(jetstream, self.settings)
                self.identity = identity_of(infos)
                self._replicated = any(info["config"]["num_replicas"] > 1 for info in infos.values())
                # A majority of replicas keeps the sequences, whichever member restarts.
                server = "" if self._replicated else str(self.wire.server_info.get("server_id"))
                self.epoch = self.identity + server
                self.witness.compare(self.epoch, infos)
                self._streams_checked = True

    async def _dial_any(self) -> Wire:
        if self.home:
            url = embedded.running_url(self.home)
            url = url or await asyncio.to_thread(embedded.start_embedded, self.home, self.settings.idle_s)
            self._urls = {url: None}
        failures: list[BusError | TransientError] = []
        for url, tls_hostname in self._urls.items():
            try:
                wire = await self._dial(url, tls_hostname)
            except (BusError, TransientError) as error:
                failures.append(error)
            else:
                self._learn_cluster(wire)
                return wire
        refusals = [failure for failure in failures if isinstance(failure, BusError)]
        restarting = self._reached and len(refusals) < len(failures)
        raise refusals[0] if refusals and not restarting else TransientError(str(failures[0]))

    async def _dial(self, url: str, tls_hostname: str | None) -> Wire:
        wire = Wire(url, tls_hostname)
        try:
            await wire.open(self.settings)
            _check_version(wire)
        except BaseException as error:
            cause = wire.last_error or error
            await wire.close()
            if isinstance(error, Exception) and not isinstance(error, BusError):
                raise _explain_dial_failure(wire, cause) from None
            raise
        return wire

    def _learn_cluster(self, wire: Wire) -> None:
        """The other members are tried when the listed ones fail. They are known by address, and not by name."""
        parts = urlsplit(wire.url)
        credentials = "".join(parts.netloc.rpartition("@")[:2])
        members = (f"{parts.scheme}://{credentials}{member}" for member in wire.server_info.get("connect_urls") or ())
        self._urls = dict.fromkeys(self.settings.urls) | {wire.url: wire.tls_hostname}
        self._urls |= {url: wire.tls_hostname for url in members if url not in self._urls}

    def _gave_up(self, error: TransientError) -> BusError:
        if self.home:
            return BusError(
                f"The embedded NATS server is not working: {error}. See {embedded.log_path(self.home)}, "
                "then run `backtape bus stop` and try again."
            )
        addresses = ", ".join(map(address_of, self.settings.urls))
        if isinstance(error, BatchIncompleteError):
            return StoreFullError(
                f"The NATS server at {addresses} keeps dropping commits ({error}), as it does when its disk is full. "
                "What was committed is safe. Free some space there, restart the server, and try again."
            )
        if self._reached:
            return BusError(
                f"The NATS server at {addresses} was unavailable for {self.settings.patience_s:g} s: {error}. "
                "Check the server and try again, or wait longer with BACKTAPE_BUS_PATIENCE."
            )
        return BusError(
            f"Cannot reach the NATS server at {addresses}: {error}. Check that it is running and that "
            "BACKTAPE_NATS_URL is right, or unset that to use the embedded server."
        )


def _check_version(wire: Wire) -> None:
    version = tuple(map(int, re.findall(r"\d+", str(wire.server_info.get("version", "0")))[:3]))
    found = f"The NATS server at {wire.address} is version {'.'.join(map(str, version))}"
    if version < OLDEST_SERVER:
        raise BusError(
            f"{found}, and Backtape needs 2.12.2 or later: earlier ones lack atomic batches, or freeze on them. "
            "Upgrade it to 2.12.8 or later, or unset BACKTAPE_NATS_URL and BACKTAPE_NATS_SERVER to use the server "
            "that installs with Backtape."
        )
    if version < _OLDEST_SOUND_SERVER:
        _warn_once(f"{found}, which can deadlock in an atomic batch. Upgrade it to 2.12.8 or later.")


@cache
def _warn_once(message: str) -> None:
    get_logger().warning(message)


def _explain_dial_failure(wire: Wire, cause: BaseException) -> BusError | TransientError:
    address, text = wire.address, str(cause).lower()
    if "authorization" in text or "authentication expired" in text or "revoked" in text:
        return BusError(
            f"The NATS server at {address} refused the credentials. "
            "Check the token or password in BACKTAPE_NATS_URL, or the file in BACKTAPE_NATS_CREDS."
        )
    if isinstance(cause, ssl.SSLError | nats_errors.SecureConnWantedError):
        return BusError(
            f"TLS with the NATS server at {address} failed: {cause}. "
            "Check the URL's scheme, and BACKTAPE_NATS_CA, BACKTAPE_NATS_CERT and BACKTAPE_NATS_KEY."
        )
    if wire.server_info.get("tls_verify"):
        return TransientError("it hung up, and wants a client certificate (BACKTAPE_NATS_CERT and BACKTAPE_NATS_KEY)")
    if isinstance(cause, ConnectionRefusedError):
        return TransientError("the connection was refused")
    if isinstance(cause, TimeoutError):
        return TransientError("it did not answer")
    if isinstance(cause, OSError):
        return TransientError(cause.strerror or "the connection failed")
    return TransientError(f"the NATS handshake failed ({type(cause).__name__})")

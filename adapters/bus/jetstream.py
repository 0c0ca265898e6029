"""Single attempts at JetStream's API. `Link.run` repeats those that raise `TransientError`."""

from base64 import b64decode
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

import msgspec

from backtape.adapters.bus.wire import STATUS_LINE, Frame, TransientError, Wire, header, publication, status
from backtape.events.errors import BusError, StoreFullError

Json = dict[str, Any]

EXPECT_HEADER = b"Nats-Expected-Last-Subject-Sequence: %d\r\n"
_PAGE = {"batch": 4_000, "max_bytes": 4 << 20}
_MIRROR_TRIES = 64  # each request goes to the stream or one of its mirrors, at random

# The server's error codes.
NAME_IN_USE = 10058
_NO_MESSAGE = 10037
_NO_STREAM = 10059
_WRONG_LAST_SEQUENCE = 10071
_MAX_BYTES_REQUIRED = 10113
_BATCH_INCOMPLETE = 10176
_BATCH_TOO_LARGE = 10199
_NO_JETSTREAM = {10039, 10076}
_FULL = {10002, 10023, 10028, 10047}
_FULL_WORDS = ("maximum bytes", "maximum messages", "no space", "insufficient", "quota")
_PASSING = {
    10004,  # the cluster is incomplete
    10005,  # too few peers are up
    10008,  # no meta leader
    10009,  # not the leader
    10118,  # the stream is offline
    10158,  # a message with this id is being stored
    10164,  # another write to the subject is being stored
}


class RefusedError(BusError):
    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class WrongSequenceError(Exception):
    """The subject's last message is not the expected one."""


class BatchTooLargeError(Exception):
    """The server takes fewer messages in one batch."""


class BatchIncompleteError(TransientError):
    """The server gave a batch up. It says the same when it cannot write to its disk."""


class NoStreamError(TransientError):
    """Nothing serves the stream: it has no leader, or it was deleted."""


class TooManySubjectsError(Exception):
    """More subjects match than one request may return."""


class Message(NamedTuple):
    subject: str
    stream_seq: int
    headers: bytes
    payload: bytes


def stream_seq_of(frame: Frame) -> int:
    return int(header(frame[0], b"Nats-Sequence") or 0)


def message_of(frame: Frame) -> Message:
    return Message((header(frame[0], b"Nats-Subject") or b"").decode(), stream_seq_of(frame), *frame)


def stored_at(headers: bytes) -> str:
    """When the server stored a message, in RFC 3339."""
    return (header(headers, b"Nats-Time-Stamp") or b"").decode()


def stored_at_ms(headers: bytes) -> int:
    return round(datetime.fromisoformat(stored_at(headers)).timestamp() * 1_000)


def _is_from(stream: str, frame: Frame) -> bool:
    """A mirror in the same account answers in its origin's place, and keeps what the origin has purged."""
    return header(frame[0], b"Nats-Stream") == stream.encode()


class JetStream:
    def __init__(self, wire: Wire, wait_s: float, replicated: bool, marks: dict[str, int] | None = None) -> None:
        """`marks` is kept at the highest sequence that each stream has acknowledged."""
        self._marks = {} if marks is None else marks
        self.wire = wire
        self.replicated = replicated
        self._wait_s = wait_s

    async def call(self, api: str, request: Json | None = None) -> Json:
        payload = msgspec.json.encode(request) if request else b""
        return self._answer(await self._request(f"$JS.API.{api}".encode(), b"", payload))

    async def publish(self, subject: str, headers: bytes, payload: bytes) -> int:
        if len(payload) > self.wire.room_bytes:
            raise BusError(
                f"A record of {len(payload):,} bytes for {subject} is over the NATS server's message limit. "
                "Make it smaller, or raise the server's max_payload."
            )
        return self._acknowledged(await self._request(subject.encode(), headers, payload))

    async def publish_batch(self, subjects: bytes, compose: Callable[[bytes], bytes]) -> int:
        """The server answers the opening message with nothing, unless it refuses it."""
        frames = await self.wire.exchange(subjects, compose, lambda *frame: any(frame), self._wait_s)
        return self._acknowledged(frames[-1])

    async def last(self, stream: str, subject: str) -> Message | None:
        """The newest matching message. Only the stream's leader is believed."""
        if not self.replicated:
            request = msgspec.json.encode({"last_by_subj": subject})
            frame = await self._request(f"$JS.API.DIRECT.GET.{stream}".encode(), b"", request)
            if self._found(frame) and _is_from(stream, frame):
                return message_of(frame)
        try:
            found = (await self.call(f"STREAM.MSG.GET.{stream}", {"last_by_subj": subject}))["message"]
        except RefusedError as error:
            if error.code == _NO_MESSAGE:
                return None
            raise
        headers, payload = (b64decode(found.get(part, "")) for part in ("hdrs", "data"))
        headers = b"%bNats-Time-Stamp: %b\r\n\r\n" % (headers[:-2] or b"NATS/1.0\r\n", found["time"].encode())
        return Message(found["subject"], found["seq"], headers, payload)

    async def page(self, stream: str, request: Json) -> list[Frame]:
        """A bounded batch of stored messages. It may lag, and an empty one may be a mirror's."""
        return (await self.page_and_status(stream, request))[0]

    async def page_and_status(self, stream: str, request: Json) -> tuple[list[Frame], int | None]:
        subject, payload = f"$JS.API.DIRECT.GET.{stream}".encode(), msgspec.json.encode(_PAGE | request)
        for _ in range(_MIRROR_TRIES):
            *frames, end = await self.wire.exchange(
                subject,
                lambda reply: publication(subject, reply, b"", payload),
                lambda headers, _: headers.startswith(STATUS_LINE),
                self._wait_s,
            )
            self._found(end)
            if not frames or _is_from(stream, frames[0]):
                return frames, status(end[0])
        raise TransientError(f"only mirrors of {stream} answer")

    async def counts(self, stream: str, pattern: str) -> dict[str, int]:
        """The messages on each subject, as the server's index has them: with those that it cannot read."""
        found: dict[str, int] = {}
        while True:
            info = await self.call(f"STREAM.INFO.{stream}", {"subjects_filter": pattern, "offset": len(found)})
            found |= (page := info["state"].get("subjects") or {})
            if not page or len(found) >= info.get("total", 0):
                return found

    async def subjects(self, stream: str, pattern: str) -> list[str]:
        return list(await self.counts(stream, pattern))

    async def end(self, stream: str) -> int:
        return int((await self.call(f"STREAM.INFO.{stream}"))["state"]["last_seq"])

    async def purge(self, stream: str, pattern: str, keep: int = 0) -> None:
        await self.call(f"STREAM.PURGE.{stream}", {"filter": pattern, "keep": keep})

    async def _request(self, subject: bytes, headers: bytes, payload: bytes) -> Frame:
        frames = await self.wire.exchange(
            subject, lambda reply: publication(subject, reply, headers, payload), lambda *_: True, self._wait_s
        )
        return frames[0]

    def _acknowledged(self, frame: Frame) -> int:
        answer = self._answer(frame)
        stream, stream_seq = answer["stream"], int(answer["seq"])
        self._marks[stream] = max(stream_seq, self._marks.get(stream, 0))
        return stream_seq

    def _found(self, frame: Frame) -> bool:
        code = status(frame[0])
        if code == 413:
            raise TooManySubjectsError
        if code == 503:
            raise NoStreamError("no server holds the stream")
        if code not in (None, 204, 404):
            raise TransientError(f"it answered {frame[0].splitlines()[0][9:].decode(errors='replace')}")
        return code is None

    def _answer(self, frame: Frame) -> Json:
        if status(frame[0]) == 503 and not self.wire.server_info.get("jetstream"):
            raise self._no_jetstream()
        self._found(frame)
        try:
            answer = msgspec.json.decode(frame[1], type=Json)
        except ValueError:
            raise TransientError("its answer was not JetStream's") from None
        if error := answer.get("error"):
            raise self._refusal(error)
        return answer

    def _refusal(self, error: Json) -> Exception:
        code, text, address = error.get("err_code", 0), error.get("description", ""), self.wire.address
        if code == _WRONG_LAST_SEQUENCE:
            return WrongSequenceError()
        if code == _NO_STREAM:
            return NoStreamError(text)
        if code == _BATCH_TOO_LARGE:
            return BatchTooLargeError()
        if code == _BATCH_INCOMPLETE:
            return BatchIncompleteError(text)
        if code == _MAX_BYTES_REQUIRED:
            return BusError(
                f"The NATS server at {address} wants each stream of this account to state its size. "
                "Set BACKTAPE_NATS_MAX_BYTES to the room that Backtape may take, such as 10GB."
            )
        if code in _NO_JETSTREAM:
            return self._no_jetstream()
        if code in _FULL or any(word in text for word in _FULL_WORDS):
            return StoreFullError(
                f"The store of the NATS server at {address} is full ({text}). What was committed is safe. "
                "Free disk space, remove old runs with `backtape rm` or raise the server's limit, then try again."
            )
        if code in _PASSING or error.get("code") in (429, 503):  # 429: too many batches in flight
            return TransientError(text)
        return RefusedError(
            f"The NATS server at {address} refused a request: {text} (error {code}). "
            "Check its limits, its BACKTAPE streams and BACKTAPE_NATS_REPLICAS against docs/bus.md.",
            code,
        )

    def _no_jetstream(self) -> BusError:
        return BusError(
            f"The NATS server at {self.wire.address} has no JetStream for this account. "
            "Start it with Backtape's nats.conf, or enable JetStream in its configuration. "
            "A server also turns JetStream off when its disk is full: free some space, and restart it."
        )

"""Each run's lifecycle, as a subject whose last message is the whole state."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import msgspec

from backtape.adapters.bus.jetstream import Message, message_of
from backtape.adapters.bus.layout import CONTROL, abandon, check_store_version
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.reading import end_if_unreadable, last, read_latest, scan
from backtape.adapters.bus.swap import swap
from backtape.adapters.bus.wire import TransientError
from backtape.events.codec import stated_format
from backtape.events.control import RunState
from backtape.events.errors import BusError, DamageError
from backtape.events.names import checked_name

_PREFIX = "backtape.control."
_ECHO_DELAYS_S = (0.03, 0.3)
_decoder = msgspec.json.Decoder(RunState)


class UnreadableStateError(DamageError):
    """A run's last control event is damaged. Another can be put at `revision`."""

    def __init__(self, run_id: str, revision: int) -> None:
        super().__init__(f"The last control event of run {run_id} cannot be read. `backtape runs` rebuilds it.")
        self.revision = revision


class Control:
    def __init__(self, link: Link) -> None:
        self.unreadable: set[str] = set()  # the runs that `changes` had to leave out
        self._link = link

    async def get(self, run_id: str) -> tuple[RunState, int] | None:
        """The state and its revision."""
        message = await last(self._link, CONTROL, _subject(run_id))
        if message is None and await end_if_unreadable(self._link, CONTROL, _subject(run_id)):
            message = await last(self._link, CONTROL, _subject(run_id))  # it may just have been created
            if message is None:
                raise UnreadableStateError(run_id, 0)
        return _decoded(message) if message else None

    async def last_readable(self, run_id: str) -> RunState | None:
        found = None
        async for page in scan(self._link, CONTROL, _subject(run_id)):
            for frame in page:
                with suppress(UnreadableStateError):
                    found = _decoded(message_of(frame))[0]
        return found

    async def put(self, state: RunState, revision: int) -> int | None:
        """The new revision, or None if `revision` is not the present one. 0 means "must not exist"."""
        return await swap(self._link, CONTROL, _subject(state.run_id), msgspec.json.encode(state), revision)

    async def changes(self, after: int) -> tuple[list[tuple[RunState, int]], int]:
        """The latest state of each run that changed after this stream sequence, and the next checkpoint."""
        found = await read_latest(self._link, CONTROL, f"{_PREFIX}*", after)
        if found.through < after:  # the stream has lost its end
            found = await read_latest(self._link, CONTROL, f"{_PREFIX}*")
        self.unreadable.update(subject.removeprefix(_PREFIX) for subject in found.unreadable)
        states = []
        for message in found.messages:
            try:
                states.append(_decoded(message))
            except UnreadableStateError:
                self.unreadable.add(message.subject.removeprefix(_PREFIX))
        return states, found.through

    async def forget_history(self, run_id: str) -> None:
        await self._link.run(lambda jetstream: jetstream.purge(CONTROL, _subject(run_id), keep=1))

    @asynccontextmanager
    async def watch(self, run_id: str | None, callback: Callable[[], object]) -> AsyncIterator[None]:
        """Calls back when the state may have changed: a hint to read it again, given at least once for a change."""
        subject = (f"{_PREFIX}*" if run_id is None else _subject(run_id)).encode()
        loop = asyncio.get_running_loop()
        timers: list[asyncio.TimerHandle] = []

        def hint(*_: bytes) -> None:
            # A subscriber hears a message before the stream has stored it, so the hint is repeated.
            for timer in timers[1:]:
                timer.cancel()
            timers[:] = [loop.call_later(delay_s, notify) for delay_s in (0, *_ECHO_DELAYS_S)]

        def notify() -> None:
            if not listener.done():
                callback()

        async def listen() -> None:
            while True:
                with suppress(BusError, TransientError):
                    wire = await self._link.ready()
                    with wire.subscribed(subject, hint):
                        if listening.is_set():
                            hint()  # for whatever was published while the connection was down
                        await last(self._link, CONTROL, subject.decode())  # the server now has the subscription
                        listening.set()
                        await wire.lost.wait()
                listening.set()
                await asyncio.sleep(0.1)

        listening = asyncio.Event()
        listener = asyncio.create_task(listen())
        try:
            await listening.wait()
            yield
        finally:
            await abandon([listener])


def _subject(run_id: str) -> str:
    return _PREFIX + checked_name(run_id)


def _decoded(message: Message) -> tuple[RunState, int]:
    """A newer state is refused even if it decodes: writing it back would drop the fields that are unknown here."""
    place = f"The control event on {message.subject}"
    try:
        state = _decoder.decode(message.payload)
    except (ValueError, RecursionError):
        check_store_version(place, stated_format(message.payload))
        raise UnreadableStateError(message.subject.removeprefix(_PREFIX), message.stream_seq) from None
    check_store_version(place, state.format)
    return state, message.stream_seq

"""A run whose events are consumed as they are committed. It has a thread of its own, and waits for its consumer."""

import asyncio
import threading
import weakref
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

from backtape.api.event_loop import in_session
from backtape.api.foreground import Ending, OnError, OnProgress, Start, drive, listening
from backtape.api.result import Result
from backtape.api.run import SpecSource, new_run
from backtape.events.base import Event
from backtape.events.codec import checked_types
from backtape.events.errors import ConflictError
from backtape.service.runner.attempt import RunOptions
from backtape.service.runner.timings import OnProfile
from backtape.service.store.registry import new_id

_BATCHES_AHEAD = 2
_WAIT_S = 0.005


def stream(
    spec: SpecSource,
    types: str | Sequence[str] = (),
    *,
    run_id: str | None = None,
    yes: bool = False,
    on_progress: OnProgress | None = None,
    on_error: OnError | None = None,
    profile: bool = False,
    on_profile: OnProfile | None = None,
) -> "Stream":
    """`async for event in stream(spec, types="fill")` runs the spec. Leaving the loop early cancels the run.

    The listeners are those of `run`, and are called on the run's thread.
    """
    run_id = new_id() if run_id is None else run_id
    options = listening(on_progress, on_error, profile, on_profile)
    return Stream(run_id, _Producer(checked_types(types), new_run(spec, run_id, yes), options))


class Stream:
    def __init__(self, run_id: str, producer: "_Producer") -> None:
        self.run_id = run_id
        self._producer = producer

    @property
    def result(self) -> Result | None:
        """Once the loop has ended."""
        return self._producer.ending.result if self._producer.ending else None

    def __aiter__(self) -> "_Consumer":
        return _Consumer(self._producer)


class _Producer:
    def __init__(self, types: Sequence[str], start: Start, options: RunOptions) -> None:
        self.ending: Ending | None = None
        self.failure: BaseException | None = None
        self.batches: asyncio.Queue[list[Event] | None] = asyncio.Queue()  # None comes last
        self.room = threading.Semaphore(_BATCHES_AHEAD)
        self._types = types
        self._start = start
        self._options = options
        self._listener, options.on_events = options.on_events, self._offer
        self._thread = threading.Thread(target=self._run, name="backtape-stream", daemon=True)

    def begin(self) -> None:
        if self._thread.ident is not None:
            raise ConflictError("A stream can be looped over once. To read its events again, use backtape.subscribe.")
        self._loop = asyncio.get_running_loop()
        self._thread.start()

    def end(self) -> None:
        self._options.halt.request("cancelled")
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _run(self) -> None:
        try:
            self.ending = in_session(lambda session: drive(session, self._start, self._options))
        except BaseException as error:
            self.failure = error
        self._send(None)

    async def _offer(self, events: Sequence[Event]) -> None:
        if self._listener:
            await self._listener(events)
        wanted = [event for event in events if not self._types or event.type in self._types]
        while wanted and self._options.halt.reason is None:
            if self.room.acquire(blocking=False):
                self._send(wanted)
                return
            await asyncio.sleep(_WAIT_S)

    def _send(self, batch: list[Event] | None) -> None:
        with suppress(RuntimeError):  # the consumer's loop has closed
            self._loop.call_soon_threadsafe(self.batches.put_nowait, batch)


class _Consumer:
    """Not a generator, whose clean-up would wait for the event loop: `break` drops this, which ends the run at once."""

    def __init__(self, producer: _Producer) -> None:
        producer.begin()
        weakref.finalize(self, producer.end)
        self._producer = producer
        self._events: deque[Event] = deque()

    def __aiter__(self) -> "_Consumer":
        return self

    async def __anext__(self) -> Event:
        producer = self._producer
        if not self._events:
            try:
                batch = await producer.batches.get()
            except asyncio.CancelledError:
                producer.end()  # the traceback may keep this object alive
                raise
            if batch is None:
                producer.batches.put_nowait(None)
                if producer.failure:
                    raise producer.failure
                assert producer.ending is not None
                producer.ending.completed()
                raise StopAsyncIteration
            producer.room.release()
            self._events.extend(batch)
        return self._events.popleft()

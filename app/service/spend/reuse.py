"""Answers from the logs of the same user's other runs. Nothing is copied aside, so a removed run answers no more."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.model.keys import base_url
from backtape.engine.model.conversation import Conversation
from backtape.engine.model.recorded_calls import request_text
from backtape.engine.model.replies import message_of
from backtape.events.calls import ModelCall, ModelRequest
from backtape.events.codec import decode_event
from backtape.events.control import HELD, RunState
from backtape.events.digest import content_name
from backtape.events.errors import DamageError
from backtape.events.model import ModelSpec, NamedModelSpec
from backtape.service.store.registry import is_abandoned
from backtape.service.store.stored_run import StoredRun

_POLL_S = (0.02, 0.5)
_DURABLE_WITHIN_S = 5.0  # after which a reply is surely in the log, where those who waited for it can read it

Key = tuple[str, int]  # a request's hash, and how many equal ones its run had had answered before


@dataclass
class _Source:
    """How far another run's calls have been read, and where on the bus each answer is."""

    state: RunState
    stream_seq: int = 0
    is_read: bool = False  # to the end that it had in this state
    conversation: Conversation = field(default_factory=Conversation)
    answers: dict[str, list[int]] = field(default_factory=dict)


class Reuse:
    def __init__(self, bus: Bus, run: StoredRun, model: ModelSpec) -> None:
        self._bus = bus
        self._run = run
        self._model = model
        self._names = {each.name for each in model.each}
        self._sources: dict[str, _Source] = {}
        self._checkpoint = 0
        self._asked: Counter[str] | None = None
        self._reading = asyncio.Lock()
        self._claims: list[tuple[float, str, int]] = []  # answered at, key, revision

    async def answer(
        self, question: ModelCall, whole: ModelRequest, pay: Callable[[], Awaitable[ModelCall]]
    ) -> ModelCall:
        """If another run is making the same request just now, this waits for its reply."""
        asked = self._asked = self._own_requests() if self._asked is None else self._asked
        request_hash = _hash_of(self._model.reached(whole.named), whole)
        key, pause_s = (request_hash, asked[request_hash]), _POLL_S[0]
        asked[request_hash] += 1
        await self._drop_claims(time.monotonic() - _DURABLE_WITHIN_S)
        # Half a hash, since a whole one in a record is taken for stored content that is in use.
        name = "asking." + content_name(f"{self._run.state.user} {key}".encode())[:32]
        revision = None
        try:
            while (found := await self._find(key)) is None:
                if revision is not None:  # nobody answered it between the last look and the claim
                    found = await pay()
                    if _is_reusable(found):
                        self._claims.append((time.monotonic(), name, revision))
                        revision = None
                    else:
                        asked[request_hash] -= 1
                    return found
                if (revision := await self._claim(name)) is None:
                    await asyncio.sleep(pause_s)
                    pause_s = min(2 * pause_s, _POLL_S[1])
        finally:
            if revision is not None:
                await self._bus.state.delete(name, revision)
        figures = {name: getattr(found, name) for name in ("reply", "input_tokens", "output_tokens", "cost_usd")}
        return replace(question, **figures, reused=True)

    async def close(self) -> None:
        await self._drop_claims(time.monotonic())

    def _own_requests(self) -> Counter[str]:
        asked, conversation = Counter[str](), Conversation()
        for call in (event for event in self._run.events if isinstance(event, ModelCall)):
            whole = conversation.follow(call)
            if _is_reusable(call) and whole.named in (None, *self._model.named):
                asked[_hash_of(self._model.reached(whole.named), whole)] += 1
        return asked

    async def _claim(self, name: str) -> int | None:
        """The revision, or None while a live run holds it."""
        own = self._run.state.run_id
        holder, revision = await self._bus.state.get(name) or (b"", 0)
        source = self._sources.get(holder.decode())
        if source and source.state.status in HELD and not is_abandoned(source.state):
            return None
        if holder and not source and holder.decode() != own and await self._is_new(holder.decode()):
            return None
        return await self._bus.state.put(name, own.encode(), revision)

    async def _is_new(self, run_id: str) -> bool:
        """Whether it is a run that began after the last look."""
        async with self._reading:
            await self._take_in_states()
        return run_id in self._sources

    async def _drop_claims(self, before: float) -> None:
        while self._claims and self._claims[0][0] <= before:
            _, name, revision = self._claims.pop(0)
            await self._bus.state.delete(name, revision)

    async def _find(self, key: Key) -> ModelCall | None:
        async with self._reading:
            await self._take_in_states()
            for source in sorted(self._sources.values(), key=lambda each: each.state.created_at):
                with suppress(DamageError):  # that run's trouble, and not this one's
                    await self._read(source)
                    if found := await self._answer_in(source, key):
                        return found
        return None

    async def _take_in_states(self) -> None:
        states, self._checkpoint = await self._bus.control.changes(self._checkpoint)
        own = self._run.state
        for state, _ in states:
            known = self._sources.pop(state.run_id, None)
            # An imported run's replies are someone else's word.
            if state.user == own.user and state.model and state.plan and not state.imported:
                is_same_run = known and known.state.created_at == state.created_at
                source = self._sources[state.run_id] = known if known and is_same_run else _Source(state)
                source.state, source.is_read = state, False
        self._sources.pop(own.run_id, None)

    async def _read(self, source: _Source) -> None:
        model = source.state.model
        if source.is_read or model is None or self._names.isdisjoint(each.name for each in model.each):
            return
        source.is_read = source.state.status not in HELD
        calls = self._bus.log.follow(source.state.run_id, ["model_call"], follow=False, after=source.stream_seq)
        async with aclosing(calls):
            async for delivery in calls:
                call, source.stream_seq = _call_in(delivery.line), delivery.stream_seq
                whole = source.conversation.follow(call)
                if _is_reusable(call) and whole.named in (None, *model.named):
                    request_hash = _hash_of(model.reached(whole.named), whole)
                    source.answers.setdefault(request_hash, []).append(delivery.stream_seq)

    async def _answer_in(self, source: _Source, key: Key) -> ModelCall | None:
        for stream_seq in source.answers.get(key[0], [])[key[1] :][:1]:
            calls = self._bus.log.follow(source.state.run_id, ["model_call"], follow=False, after=stream_seq - 1)
            async with aclosing(calls):
                async for delivery in calls:
                    return _call_in(delivery.line) if delivery.stream_seq == stream_seq else None
        return None


def _hash_of(model: NamedModelSpec, whole: ModelRequest) -> str:
    """With the address: a stand-in or a local copy that bears a model's name does not speak for it."""
    return content_name(base_url(model).rstrip("/").encode() + request_text(replace(whole, named=None)))


def _is_reusable(call: ModelCall) -> bool:
    return call.error is None and message_of(call.reply) is not None


def _call_in(line: bytes) -> ModelCall:
    call = decode_event(line)
    if not isinstance(call, ModelCall):
        raise DamageError("An event is on the subject of another type.")
    return call

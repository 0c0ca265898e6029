"""A run's models, behind its budgets: the most that a call could cost is reserved before it is made."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

import msgspec

from backtape.adapters.bus import Bus
from backtape.adapters.faults import draw_fault
from backtape.adapters.model.chat import Chat, EndpointError
from backtape.engine.model.conversation import Conversation, body_of
from backtape.engine.money import ZERO
from backtape.engine.recording import RunPausedError
from backtape.events.calls import TIMED_OUT, Json, ModelCall, ModelRequest
from backtape.events.errors import BusError
from backtape.events.model import ModelSpec, NamedModelSpec
from backtape.events.rules import needs_a_new_run
from backtape.service.spend.budgets import BudgetSpentError, Reservation, reserve, settle
from backtape.service.spend.caps import Cap, Tariff
from backtape.service.spend.reuse import Reuse
from backtape.service.spend.usage import Usage, add_usage
from backtape.service.store.stored_run import StoredRun

_REPORT_EVERY_S = 5.0


@dataclass
class _Line:
    """One of the run's models."""

    model: NamedModelSpec
    place: str
    chat: Chat
    tariff: Tariff
    caps: list[Cap]  # the run's, and then its own
    usage: Usage
    counted_at: int | None = None


@dataclass(eq=False)
class _Hold:
    line: _Line
    worst: Decimal | None
    reservation: Reservation | None


class MeteredEndpoint:
    def __init__(self, bus: Bus, run: StoredRun, model: ModelSpec) -> None:
        self._bus = bus
        self._run = run
        self._cap = Cap("model", model.max_usd, run.state.run_id)
        self._lines = {key: self._new_line(model.reached(key), key) for key in (None, *model.named)}
        self._reuse = Reuse(bus, run, model) if any(each.reuse for each in model.each) else None
        self._calls: int | None = None  # None until the first new call: a replay needs no accounts
        self._holds: set[_Hold] = set()
        self._admitting, self._released = asyncio.Lock(), asyncio.Event()
        self._settling: set[asyncio.Task[None]] = set()
        self._reported = time.monotonic()

    async def complete(self, question: ModelCall, whole: ModelRequest) -> ModelCall:
        if self._reuse and not self._run.config.rules.overlapping_calls:
            raise RunPausedError(f"{needs_a_new_run('model.reuse')} Or resume it with --set model.reuse=false.")
        number = self._take_in_log() if self._calls is None else self._calls
        self._calls, line = number + 1, self._lines[question.request.named]
        pay = partial(self._pay, line, question, body_of(whole), number)
        meets_fault = line.model.fault and draw_fault(line.model.fault, number)
        try:
            if self._reuse and line.model.reuse and not meets_fault:
                return await self._reuse.answer(question, whole, pay)
            return await pay()
        except (BudgetSpentError, EndpointError) as error:
            raise RunPausedError(f"{error} Then continue with `backtape resume {self._run.state.run_id}`.") from None

    async def close(self) -> None:
        for line in self._lines.values():
            await line.chat.close()
        with suppress(BusError):  # the reservation stands, and the run has its own error to tell
            await asyncio.gather(*self._settling)
            await self._report()
            if self._reuse:
                await self._reuse.close()

    def _new_line(self, model: NamedModelSpec, key: str | None) -> _Line:
        place = "model" if key is None else f"model.named.{key}"
        caps = [self._cap] + ([] if key is None else [Cap(place, model.max_usd, self._run.state.run_id)])
        chat = Chat(model, place, self._run.config.rules.unfit_requests_pause)
        return _Line(model, place, chat, Tariff(model), caps, Usage(model=model.name))

    async def _pay(self, line: _Line, question: ModelCall, body: Json, number: int) -> ModelCall:
        line.chat.open()
        hold = await self._admit(line, body)

        async def pay_again() -> None:
            nonlocal hold
            self._release(hold, hold.worst or ZERO)
            hold = await self._admit(line, body)

        began = time.monotonic()
        try:
            call = await line.chat.complete(question, body, number, pay_again)
        except EndpointError:
            self._release(hold, ZERO)
            raise
        except BaseException:
            if hold in self._holds:  # it may have been billed
                self._release(hold, hold.worst or ZERO)
            raise
        self._count(line, call, body, time.monotonic() - began)
        self._release(hold, line.tariff.charge(call, hold.worst))
        return call

    async def _admit(self, line: _Line, body: Json) -> _Hold:
        """A call that does not fit beside the run's others in flight waits for them: most cost far less than held."""
        async with self._admitting:
            for task in [task for task in self._settling if task.done()]:
                self._settling.remove(task)
                task.result()
            while True:
                self._released.clear()
                is_alone = not self._holds and all(task.done() for task in self._settling)
                try:
                    if hold := await self._hold(line, line.tariff.worst_case(body)):
                        self._holds.add(hold)
                        return hold
                except (BudgetSpentError, RunPausedError):
                    if is_alone:
                        raise
                if self._holds:
                    await self._released.wait()
                await asyncio.shield(asyncio.gather(*self._settling))

    async def _hold(self, line: _Line, worst: Decimal | None) -> _Hold | None:
        """Under a limit, one call of unknown price goes through by itself, since its reply may state the cost."""
        for cap in line.caps:
            cap.check(worst, [each.worst or ZERO for each in self._holds if cap in each.line.caps])
        reservation = await reserve(self._bus, self._run.state.user, worst)
        if worst is None and (reservation or any(cap.limit is not None for cap in line.caps)):
            if line.tariff.met_unpriced:
                raise RunPausedError(
                    f"The price of the model {line.model.title} is unknown, so no budget can be kept. Set {line.place}"
                    f".usd_per_million_input and {line.place}.usd_per_million_output in a fork, or lift the budget."
                )
            if self._holds or self._released.is_set():
                return None
        return _Hold(line, worst, reservation)

    def _release(self, hold: _Hold, usd: Decimal) -> None:
        self._holds.remove(hold)
        for cap in hold.line.caps:
            cap.spend(usd)
        # In the background: nothing that can fail may stand between a paid reply and the log.
        self._settling.add(asyncio.create_task(self._settle(hold.reservation, usd)))
        self._released.set()

    def _take_in_log(self) -> int:
        logged = [event for event in self._run.events if isinstance(event, ModelCall)]
        conversation = Conversation()
        for call in logged:
            whole, line = conversation.follow(call), self._lines.get(call.request.named)
            if call.reused:
                continue
            tariff, caps = (line.tariff, line.caps) if line else (self._lines[None].tariff, [self._cap])
            worst = None if call.cost_usd is not None and not call.timeouts else tariff.worst_case(body_of(whole))
            for usd in [*[worst or ZERO] * call.retries.count(TIMED_OUT), tariff.charge(call, worst)]:
                for cap in caps:
                    cap.spend(usd)
        return len(logged)

    def _count(self, line: _Line, call: ModelCall, body: Json, seconds: float) -> None:
        usage = line.usage
        if call.error:
            usage.failed_calls += 1
            usage.cost_usd += float(call.cost_usd or 0)
            return
        usage.count(call, seconds)
        usage.calls_at_given_prices += line.model.usd_per_million_input is not None
        if call.at != line.counted_at:
            line.counted_at = call.at
            usage.decisions += 1
            usage.opening_bytes += len(msgspec.json.encode(body))

    async def _settle(self, reservation: Reservation | None, usd: Decimal) -> None:
        await settle(self._bus, self._run.state.user, reservation, usd)
        if time.monotonic() - self._reported >= _REPORT_EVERY_S:
            await self._report()

    async def _report(self) -> None:
        self._reported = time.monotonic()
        for line in self._lines.values():
            usage, line.usage = line.usage, Usage(model=line.model.name)
            if usage.calls or usage.failed_calls:
                await add_usage(self._bus, usage, line.model, self._run.latest_config.agent.source)

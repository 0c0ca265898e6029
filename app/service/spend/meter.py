"""A run's model, behind its budgets: the most that a call could cost is reserved before it is made."""

import asyncio
import time
from contextlib import suppress
from decimal import Decimal

import msgspec

from backtape.adapters.bus import Bus
from backtape.adapters.model.chat import Chat, EndpointError
from backtape.adapters.model.prices import price
from backtape.engine.model.conversation import Conversation, body_of
from backtape.engine.money import ZERO, decimal_of, exact
from backtape.engine.recording import RunPausedError
from backtape.events.calls import TIMED_OUT, Json, ModelCall
from backtape.events.errors import BusError
from backtape.events.model import ModelSpec
from backtape.service.spend.budgets import BudgetSpentError, Reservation, dollars, reserve, settle
from backtape.service.spend.usage import Usage, add_usage
from backtape.service.store.stored_run import StoredRun

_REPORT_EVERY_S = 5.0


class MeteredEndpoint:
    def __init__(self, bus: Bus, run: StoredRun, model: ModelSpec) -> None:
        self._bus = bus
        self._run = run
        self._model = model
        self._chat = Chat(model)
        self._calls: int | None = None  # None until the first new call: a replay needs no accounts
        self._spent = ZERO
        self._dearest: Decimal | None = None  # of this model's calls
        self._met_unpriced = False
        self._usage = Usage(model=model.name)
        self._counted_at: int | None = None
        self._reported = time.monotonic()
        self._settling: asyncio.Task[None] | None = None

    async def complete(self, question: ModelCall, body: Json) -> ModelCall:
        try:
            return await self._complete(question, body)
        except (BudgetSpentError, EndpointError) as error:
            raise RunPausedError(f"{error} Then continue with `backtape resume {self._run.state.run_id}`.") from None

    async def _complete(self, question: ModelCall, body: Json) -> ModelCall:
        number = self._take_in_log() if self._calls is None else self._calls
        self._chat.open()
        if self._settling:
            await asyncio.shield(self._settling)
        worst = self._worst_case(body)
        reservation = await self._reserve(worst)

        async def pay_again() -> None:
            nonlocal reservation
            await self._settle(reservation, self._spend(worst))
            reservation = await self._reserve(worst)

        began = time.monotonic()
        try:
            call = await self._chat.complete(question, body, number, pay_again)
        except EndpointError:
            self._settling = asyncio.create_task(self._settle(reservation, ZERO))
            raise
        self._calls = number + 1
        self._count(call, body, time.monotonic() - began)
        # In the background: nothing that can fail may stand between a paid reply and the log.
        self._settling = asyncio.create_task(self._settle(reservation, self._charge(call, worst)))
        return call

    async def close(self) -> None:
        await self._chat.close()
        with suppress(BusError):  # the reservation stands, and the run has its own error to tell
            if self._settling:
                await self._settling
            await self._report()

    def _take_in_log(self) -> int:
        logged = [event for event in self._run.events if isinstance(event, ModelCall)]
        conversation = Conversation()
        for call in logged:
            whole, is_sure = conversation.follow(call), call.cost_usd is not None and not call.timeouts
            worst = None if is_sure else self._worst_case(body_of(whole))
            for _ in range(call.retries.count(TIMED_OUT)):
                self._spend(worst)
            self._charge(call, worst)
        self._calls = len(logged)
        return self._calls

    def _worst_case(self, body: Json) -> Decimal | None:
        """No token is shorter than a byte. A provider that reports its own cost may charge more than any price says."""
        bounds = (price(self._model, len(msgspec.json.encode(body)), body["max_tokens"]), self._dearest)
        return max((bound for bound in bounds if bound is not None), default=None)

    @exact
    def _spend(self, usd: Decimal | None) -> Decimal:
        self._spent += usd or ZERO
        return usd or ZERO

    def _charge(self, call: ModelCall, worst: Decimal | None) -> Decimal:
        """For the last attempt. What may have been billed without our being told counts at its worst."""
        usd = self._spend(worst if call.cost_usd is None or call.error == TIMED_OUT else call.cost_usd)
        if call.request.model == self._model.name:
            self._met_unpriced |= call.cost_usd is None
            if call.cost_usd is not None and call.error is None:
                self._dearest = max(self._dearest or ZERO, call.cost_usd)
        return usd

    async def _reserve(self, worst: Decimal | None) -> Reservation | None:
        """One call of unknown price goes through, since its reply may state the cost."""
        self._check_cap(worst)
        reservation = await reserve(self._bus, self._run.state.user, worst)
        if worst is None and self._met_unpriced and (reservation or self._model.max_usd is not None):
            raise RunPausedError(
                f"The price of the model {self._model.title} is unknown, so no budget can be kept. Set "
                "model.usd_per_million_input and model.usd_per_million_output in a fork, or lift the budget."
            )
        return reservation

    @exact
    def _check_cap(self, worst: Decimal | None) -> None:
        if self._model.max_usd is None or worst == 0:
            return
        cap = decimal_of(self._model.max_usd)
        if self._spent >= cap or self._spent + (worst or ZERO) > cap:
            need = "" if worst is None else f", and the next call could cost {dollars(worst)}"
            raise RunPausedError(
                f"It has spent {dollars(self._spent)} of model.max_usd ({dollars(cap)}){need}. "
                f"Raise the cap with `backtape resume {self._run.state.run_id} --set model.max_usd=USD`."
            )

    def _count(self, call: ModelCall, body: Json, seconds: float) -> None:
        if call.error:
            self._usage.failed_calls += 1
            self._usage.cost_usd += float(call.cost_usd or 0)
            return
        self._usage.count(call, seconds)
        self._usage.calls_at_given_prices += self._model.usd_per_million_input is not None
        if call.at != self._counted_at:
            self._counted_at = call.at
            self._usage.decisions += 1
            self._usage.opening_bytes += len(msgspec.json.encode(body))

    async def _settle(self, reservation: Reservation | None, usd: Decimal) -> None:
        await settle(self._bus, self._run.state.user, reservation, usd)
        if time.monotonic() - self._reported >= _REPORT_EVERY_S:
            await self._report()

    async def _report(self) -> None:
        usage, self._usage, self._reported = self._usage, Usage(model=self._model.name), time.monotonic()
        if usage.calls or usage.failed_calls:
            await add_usage(self._bus, usage, self._model, self._run.latest_config.agent.source)

"""A run's own limits on spending, and what a call counts as against them."""

from collections.abc import Iterable
from decimal import Decimal

import msgspec

from backtape.adapters.model.prices import highest_price
from backtape.engine.money import ZERO, decimal_of, exact
from backtape.engine.recording import RunPausedError
from backtape.events.calls import TIMED_OUT, Json, ModelCall
from backtape.events.model import NamedModelSpec
from backtape.service.spend.budgets import dollars


class Cap:
    def __init__(self, place: str, max_usd: float | None, run_id: str) -> None:
        self.limit = None if max_usd is None else decimal_of(max_usd)
        self._key = f"{place}.max_usd"
        self._run_id = run_id
        self._spent = ZERO

    @exact
    def spend(self, usd: Decimal) -> None:
        self._spent += usd

    @exact
    def check(self, worst: Decimal | None, held: Iterable[Decimal]) -> None:
        """`held` is what the calls in flight could cost."""
        if self.limit is None or worst == 0:
            return
        taken = self._spent + sum(held)
        if taken >= self.limit or taken + (worst or ZERO) > self.limit:
            need = "" if worst is None else f", and the next call could cost {dollars(worst)}"
            raise RunPausedError(
                f"It has spent {dollars(self._spent)} of {self._key} ({dollars(self.limit)}){need}. "
                f"Raise the cap with `backtape resume {self._run_id} --set {self._key}=USD`."
            )


class Tariff:
    """What is known of one model's prices: from the spec, the price table, and its replies so far."""

    def __init__(self, model: NamedModelSpec) -> None:
        self.met_unpriced = False
        self._model = model
        self._dearest: Decimal | None = None

    def worst_case(self, body: Json) -> Decimal | None:
        """No token is shorter than a byte. A provider that reports its own cost may charge more than any price says."""
        written = body["max_tokens"] * (body.get("n") or 1)
        listed = highest_price(self._model, len(msgspec.json.encode(body)), written, body.get("service_tier"))
        return max((bound for bound in (listed, self._dearest) if bound is not None), default=None)

    def charge(self, call: ModelCall, worst: Decimal | None) -> Decimal:
        """For the last attempt. What may have been billed without our being told counts at its worst."""
        if call.request.model == self._model.name:
            self.met_unpriced |= call.cost_usd is None
            if call.cost_usd is not None and call.error is None:
                self._dearest = max(self._dearest or ZERO, call.cost_usd)
        return (worst if call.cost_usd is None or call.error == TIMED_OUT else call.cost_usd) or ZERO

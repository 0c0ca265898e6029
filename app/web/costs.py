"""Whether a request may spend what its run is estimated to cost."""

from msgspec.structs import asdict, replace

from backtape.adapters.bus import Bus
from backtape.service.lifecycle.estimate import Estimate
from backtape.service.spend.budgets import Budget, dollars, read_budget
from backtape.web.problems import RefusalError


class Quote(Estimate, frozen=True, kw_only=True):
    """An estimate, with the user's daily budget. `reason` says why it needs confirmation."""

    budget: Budget
    reason: str | None


async def quote(bus: Bus, user: str, estimate: Estimate) -> Quote:
    budget = await read_budget(bus, user)
    cost, left, reason = estimate.cost_usd, budget.remaining_usd, None
    if cost is None:
        reason = f"The price of {estimate.model} is unknown, so the cost of {estimate.decisions:,} decisions is too."
    elif left is not None and cost > left:
        reason = (
            f"The estimated cost is {dollars(cost)}, and {dollars(left)} of today's budget is left. "
            "The run will pause when that is spent."
        )
    elif estimate.needs_confirmation:
        reason = f"The estimated cost is {dollars(cost)}, for {estimate.decisions:,} decisions."
    return Quote(**asdict(replace(estimate, needs_confirmation=reason is not None)), budget=budget, reason=reason)


async def admit(bus: Bus, user: str, estimate: Estimate, confirmed: bool) -> None:
    """Workers hold each call to the budget as well, so runs that start together cannot overspend it."""
    if estimate.model is None or estimate.cost_usd == 0:
        return
    quoted = await quote(bus, user, estimate)
    budget = quoted.budget
    if budget.remaining_usd is not None and budget.remaining_usd <= (estimate.usd_per_decision or 0):
        raise RefusalError(
            402,
            "over_budget",
            f"You have spent {dollars(budget.spent_usd)} of a daily budget of {dollars(budget.limit_usd or 0)}, which "
            "leaves too little for one decision. Wait until midnight UTC, or ask the server's owner to raise it.",
            "model",
        )
    if quoted.reason and not confirmed:
        detail = f'{quoted.reason} Nothing was started. To go ahead, send "confirm": true.'
        raise RefusalError(409, "confirm_required", detail, "confirm")

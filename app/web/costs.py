"""Whether a request may spend what its run is estimated to cost."""

from msgspec.structs import asdict, replace

from backtape.adapters.bus import Bus
from backtape.service.lifecycle.estimate import CONFIRM_OVER_USD, Estimate
from backtape.service.spend.budgets import Budget, dollars, read_budget
from backtape.web.problems import RefusalError


class Quote(Estimate, frozen=True, kw_only=True):
    """An estimate, with the user's daily budget. `reason` says why it needs confirmation.

    `cost_usd` is of the whole run. `max_usd` is its cap, and `decisions_within_cap` is set if that would pause it.
    """

    budget: Budget
    reason: str | None
    max_usd: float | None
    decisions_within_cap: int | None


async def quote(bus: Bus, user: str, estimate: Estimate, cap_usd: float | None = None) -> Quote:
    budget = await read_budget(bus, user)
    cost, left, reason = estimate.cost_usd, budget.remaining_usd, None
    within_cap = None
    if cost is not None and cap_usd is not None and cap_usd < cost:
        cost, within_cap = cap_usd, int(estimate.decisions * cap_usd / cost)
    if cost is None:
        reason = f"The price of {estimate.model} is unknown, so the cost of {estimate.decisions:,} decisions is too."
    elif left is not None and cost > left:
        reason = (
            f"The estimated cost is {dollars(cost)}, and {dollars(left)} of today's budget is left. "
            "The run will pause when that is spent."
        )
    elif estimate.needs_confirmation and cost > CONFIRM_OVER_USD:
        decisions = estimate.decisions if within_cap is None else within_cap
        reason = f"The estimated cost is {dollars(cost)}, for {decisions:,} decisions."
    fields = asdict(replace(estimate, needs_confirmation=reason is not None))
    return Quote(**fields, budget=budget, reason=reason, max_usd=cap_usd, decisions_within_cap=within_cap)


async def admit(bus: Bus, user: str, estimate: Estimate, confirmed: bool, cap_usd: float | None = None) -> None:
    """Workers hold each call to the budget as well, so runs that start together cannot overspend it."""
    if estimate.model is None or estimate.cost_usd == 0:
        return
    quoted = await quote(bus, user, estimate, cap_usd)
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

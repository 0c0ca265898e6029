"""One estimate, and at most one question, for all that a sweep has left to run."""

import math
from collections.abc import Sequence

from backtape.adapters.bus import Bus
from backtape.service.lifecycle.consent import Consent
from backtape.service.lifecycle.create import Prepared


async def confirm_sweep_cost(
    bus: Bus, runs: Sequence[Prepared], undecided: Sequence[Sequence[Prepared]], consent: Consent
) -> str | None:
    """Of each `undecided` group one will run, so the dearest is counted. Returns the estimate in words."""
    groups = [paid for group in (*zip(runs), *undecided) if (paid := [each for each in group if each.spec.model])]
    if not groups:
        return None
    from backtape.service.lifecycle.estimate import confirm_cost, estimate_run

    estimates = []
    for group in groups:
        candidates = [await estimate_run(bus, prepared) for prepared in group]
        estimates.append(max(candidates, key=lambda each: math.inf if each.cost_usd is None else each.cost_usd))
    confirm_cost(estimates, consent)
    costs = [estimate.cost_usd for estimate in estimates if estimate.cost_usd is not None]
    total = f"${sum(costs):,.2f}" if len(costs) == len(estimates) else "unknown"
    return f"The estimated model cost of its {len(estimates):,} remaining runs is {total}."

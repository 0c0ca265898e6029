"""How much of the best Sharpe ratio is luck, counting every trial that the bus holds on the same ticks."""

import math
import statistics
from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from backtape.events.control import RunState
from backtape.projections.days import returns_of
from backtape.service.store.reports import read_report
from backtape.service.store.stored_run import read_plan
from backtape.sweeps.deflation import expected_best_sharpe, probability_above, skewness_and_kurtosis
from backtape.sweeps.ranking import Ranking, Results, Variant, ranked

_CONVINCING = 0.95
FEWEST_DAYS = 30  # the formula takes a Sharpe ratio's error to be normal, which it is not in a small sample


class Deflation(Struct, frozen=True, kw_only=True):
    """Of the variant with the best Sharpe ratio. Ratios are annualised."""

    run_id: str
    sharpe: float
    trials: int
    trials_elsewhere: int  # those of them that are not this sweep's
    sharpe_by_luck: float | None  # what the best of so many trials would show if none had any skill
    deflated_sharpe: float | None  # the probability that its true Sharpe ratio is above that
    days: int


async def deflate(results: Results, variants: Sequence[Variant]) -> Deflation | None:
    # By the built-in figure, which a metric of the user's may have replaced.
    plain = [
        replace(each, metrics=(await results.summary(results.states[each.run_id])).metrics)
        for each in variants
        if each.metrics
    ]
    best = ranked(plain or variants, Ranking("sharpe"))[0]
    if best.rank is None or best.metrics is None:
        return None
    own = [results.states[variant.run_id] for variant in variants if variant.status != "missing"]
    trials = _distinct([*own, *await _others_on_same_ticks(results, results.states[best.run_id], own)])
    summaries = [await results.summary(state) for state in trials if state.status == "complete"]
    sharpes = [summary.metrics["sharpe"] for summary in summaries if summary.metrics["sharpe"] is not None]
    _, report = await read_report(results.session, best.run_id)
    config, sharpe = report.summary.config, best.metrics["sharpe"]
    periods = returns_of(report.curve.equity, config.broker.cash, report.curve.days, config.market)
    returns = periods.value
    by_luck = probability = None
    if len(sharpes) > 1 or len(trials) == 1:
        by_luck = expected_best_sharpe(len(trials), statistics.variance(sharpes) if len(sharpes) > 1 else 0.0)
        daily = 1 / math.sqrt(periods.periods_a_year)
        probability = probability_above(by_luck * daily, sharpe * daily, len(returns), *skewness_and_kurtosis(returns))
    return Deflation(
        run_id=best.run_id,
        sharpe=sharpe,
        trials=len(trials),
        trials_elsewhere=max(len(trials) - len(_distinct(own)), 0),
        sharpe_by_luck=by_luck,
        deflated_sharpe=probability,
        days=len(returns),
    )


def verdict_of(deflation: Deflation | None) -> str:
    if deflation is None:
        return "No variant has a Sharpe ratio, so there is none to deflate."
    elsewhere = f", {deflation.trials_elsewhere:,} from outside this sweep" if deflation.trials_elsewhere else ""
    chance = "n/a" if deflation.deflated_sharpe is None else f"{deflation.deflated_sharpe:.3f}"
    best = (
        f"Best Sharpe {deflation.sharpe:.2f} ({deflation.run_id}), deflated Sharpe "
        f"{chance} of 1 (trials on these ticks: {deflation.trials:,}{elsewhere})."
    )
    if deflation.deflated_sharpe is None:
        return f"{best}\nToo few trials have a Sharpe ratio to tell what luck would show."
    if deflation.days < FEWEST_DAYS:
        return f"{best}\n{deflation.days} days are too few to tell skill from luck."
    verdict = (
        "This one is probably better" if deflation.deflated_sharpe >= _CONVINCING else "This one is not clearly better"
    )
    return f"{best}\nLuck alone would give a best of {deflation.sharpe_by_luck:.2f}. {verdict}."


async def _others_on_same_ticks(results: Results, best: RunState, own: Sequence[RunState]) -> list[RunState]:
    async def traded_segments(state: RunState) -> list[str]:
        return [ref.name for ref in (await read_plan(results.session.bus, state)).segments if not ref.warmup]

    own_ids, ticks = {state.run_id for state in own}, await traded_segments(best)
    alike = (state for state in results.states.values() if state.plan and state.ticks_total == best.ticks_total)
    return [state for state in alike if state.run_id not in own_ids and await traded_segments(state) == ticks]


def _distinct(states: Sequence[RunState]) -> list[RunState]:
    """The same log twice is one trial. A run that was given up part-way was tried too, unless it was then redone."""
    complete = {state.digest: state for state in states if state.status == "complete"}
    redone = {state.plan for state in states if state.status == "complete"}
    begun = {state.plan: state for state in states if state.ticks_done and state.plan not in redone}
    return [*complete.values(), *begun.values()]

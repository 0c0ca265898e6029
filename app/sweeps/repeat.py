"""One spec run several times: how far its figures spread, and whether its variants differ by more than that."""

import itertools
import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from backtape.events.errors import InputError
from backtape.events.spec import Spec
from backtape.projections.figures import counted, metric_of, text_of
from backtape.sweeps.grid import MAX_RUNS, Grid, build_grid, crossed, describe
from backtape.sweeps.info import SweepReport
from backtape.sweeps.ranking import Variant

SEED_KEY = "agent.seed"
_FEWEST_CONVINCING = 4  # runs of each; with three, like variants fail to overlap one time in ten
_MOST_DEALS = 20_000


class Spread(Struct, frozen=True):
    """Over the runs in which the metric is defined."""

    median: float | None
    low: float | None
    high: float | None
    count: int


class RepeatedVariant(Struct, frozen=True, kw_only=True):
    settings: dict[str, Any]
    runs: list[str]
    metrics: dict[str, Spread]


class Contrast(Struct, frozen=True, kw_only=True):
    """The best variant against another."""

    best: dict[str, Any]
    other: dict[str, Any]
    difference: float  # of their medians
    differs: bool  # whether their ranges are apart
    p_value: float  # how often the same runs, dealt to the two at random, give means as far apart
    verdict: str


class RepeatReport(Struct, frozen=True, kw_only=True):
    sweep_id: str
    status: str
    times: int
    runs: list[str]
    metrics: dict[str, Spread]  # over all of the runs
    compared_by: str
    variants: list[RepeatedVariant]  # with a grid, best first
    contrasts: list[Contrast]
    warnings: list[str]


def repeated_grid(spec: Spec, grid: Grid | None, times: int) -> Grid:
    """Each repetition has the next seed, so that an agent's own draws vary as a model's replies do."""
    if type(times) is not int or not 2 <= times <= MAX_RUNS:
        raise InputError(f"--times is {times!r}. A spread needs a whole number of runs, from 2 to {MAX_RUNS:,}.")
    if grid and any(key.startswith("model") and key.endswith(".reuse") for key in grid.values):
        raise InputError("A repeat asks the model afresh each time, so its grid cannot set model.reuse.")
    seeds = build_grid({SEED_KEY: [(spec.agent.seed + index) % 2**63 for index in range(times)]})
    return crossed(grid, seeds) if grid else seeds


def repeat_report(sweep: SweepReport) -> RepeatReport:
    runs = sorted(sweep.variants, key=lambda variant: variant.number)
    groups = [runs[start : start + sweep.times] for start in range(0, len(runs), sweep.times)]
    sign = 1 if metric_of(sweep.rank_by).better == "lower" else -1

    def standing(group: Sequence[Variant]) -> float:
        return sign * statistics.median(values) if (values := _values(group, sweep.rank_by)) else math.inf

    groups.sort(key=standing)
    contrasts = [_contrast(groups[0], other, sweep.rank_by) for other in groups[1:]]
    return RepeatReport(
        sweep_id=sweep.sweep_id,
        status=sweep.status,
        times=sweep.times,
        runs=[run.run_id for run in runs],
        metrics=_spreads(runs),
        compared_by=sweep.rank_by,
        variants=[
            RepeatedVariant(settings=_settings(group), runs=[run.run_id for run in group], metrics=_spreads(group))
            for group in groups
            if _settings(group)
        ],
        contrasts=[each for each in contrasts if each],
        warnings=[*_warnings(sweep, groups), *sweep.warnings],
    )


def _settings(group: Sequence[Variant]) -> dict[str, Any]:
    return {key: value for key, value in group[0].settings.items() if key != SEED_KEY}


def _values(runs: Sequence[Variant], name: str) -> list[float]:
    values = ((run.metrics or {}).get(name) for run in runs)
    return [value for value in values if isinstance(value, int | float)]


def _spreads(runs: Sequence[Variant]) -> dict[str, Spread]:
    metrics = next((run.metrics for run in runs if run.metrics), {})
    numbers = {name: _values(runs, name) for name, value in metrics.items() if not isinstance(value, dict | str)}
    return {
        name: Spread(statistics.median(each), min(each), max(each), len(each)) if each else Spread(None, None, None, 0)
        for name, each in numbers.items()
    }


def _contrast(best: Sequence[Variant], other: Sequence[Variant], name: str) -> Contrast | None:
    ours, theirs = _values(best, name), _values(other, name)
    if min(len(ours), len(theirs)) < 2:
        return None
    differs, p_value = min(ours) > max(theirs) or max(ours) < min(theirs), _chance_of_gap(ours, theirs)
    medians = " against ".join(text_of(name, statistics.median(each)) for each in (ours, theirs))
    finding = "differ by more than their spread" if differs else "differ by no more than their spread"
    return Contrast(
        best=_settings(best),
        other=_settings(other),
        difference=statistics.median(ours) - statistics.median(theirs),
        differs=differs,
        p_value=p_value,
        verdict=f"{describe(_settings(best))[:200]} and {describe(_settings(other))[:200]} {finding}. "
        f"{metric_of(name).label}: {medians} (p = {p_value:.2g}).",
    )


def _chance_of_gap(ours: Sequence[float], theirs: Sequence[float]) -> float:
    """A two-sided permutation test: over every deal where they are few, and otherwise over a seeded sample."""
    pooled = np.array([*ours, *theirs], np.float64)
    pooled -= pooled.mean()
    if math.comb(len(pooled), len(ours)) <= _MOST_DEALS:
        deals = [list(each) for each in itertools.combinations(range(len(pooled)), len(ours))]
        sums = pooled[deals].sum(axis=1)
    else:
        chance = np.random.default_rng(0)
        sums = np.array(
            [pooled[: len(ours)].sum(), *(chance.permutation(pooled)[: len(ours)].sum() for _ in range(1_999))]
        )
    return float(np.mean(abs(sums) >= abs(sums[0]) - 1e-9 * abs(pooled).max()))


def _warnings(sweep: SweepReport, groups: Sequence[Sequence[Variant]]) -> list[str]:
    found = []
    if left := [run for run in sweep.variants if run.metrics is None]:
        found.append(
            f"The spread leaves out {counted(len(left), 'run')} that did not complete, first {left[0].run_id}. "
            "The same command again does only those."
        )
    if len(groups) > 1 and sweep.times < _FEWEST_CONVINCING:
        chance = 2 / math.comb(2 * sweep.times, sweep.times)
        found.append(
            f"With {sweep.times} runs each, two variants that are alike seem to differ {chance:.0%} of the time. "
            "Use --times 5 or more."
        )
    return found

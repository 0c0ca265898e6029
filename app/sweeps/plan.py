"""From a spec and a grid to every run of the sweep. All that can be wrong is found here, before anything is queued."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from backtape.adapters.agent_code import build_agent
from backtape.adapters.data import load_market
from backtape.adapters.specs import with_settings
from backtape.engine.market.columns import MarketData
from backtape.engine.market.replayer import Replayer
from backtape.events.base import FORMAT_VERSION
from backtape.events.errors import InputError
from backtape.events.spec import Spec
from backtape.events.times import to_datetime
from backtape.pool.submit import check_can_travel
from backtape.service.lifecycle.create import Prepared, PreparedMarket, prepare, prepare_market
from backtape.service.runner.agents import on_market
from backtape.sweeps.grid import MAX_RUNS, Grid, Point, describe, settings_at
from backtape.sweeps.ranking import Ranking
from backtape.sweeps.records import Window
from backtape.sweeps.windows import WalkForward, windows_of

_RANGE_KEYS = ("market.start", "market.end")
_REPLAY_KEYS = (*_RANGE_KEYS, "market.warmup", "market.news_delay")  # these do not change how files are read


@dataclass(frozen=True)
class Round:
    """Variants that compete on the same span. In a walk forward, `tests` has each one's run on the next span."""

    trials: list[Prepared]
    window: int | None = None
    tests: list[Prepared] = dataclasses.field(default_factory=list)


@dataclass(frozen=True)
class SweepPlan:
    grid: Grid
    ranking: Ranking
    rounds: list[Round]
    windows: list[Window]
    format: int
    in_format: Callable[[int], "SweepPlan"]  # the same sweep, as an earlier release would have planned it

    def all_prepared(self) -> Iterator[Prepared]:
        return (prepared for each in self.rounds for prepared in (*each.trials, *each.tests))


def plan_sweep(
    spec: Spec, grid: Grid, ranking: Ranking, walk: WalkForward | None, version: int = FORMAT_VERSION
) -> SweepPlan:
    if walk and (key := next((key for key in grid.values if key in (*_RANGE_KEYS, "market")), None)):
        raise InputError(f"Walking forward sets the range of each window, so the grid cannot set {key}.")
    specs, variants, markets = [], [], _Markets(grid, version)
    for point in grid.points:
        with _blamed_on(grid, point):
            specs.append(with_settings(spec, grid.settings(point)))
    siblings: dict[Point, Prepared] = {}  # the first of those that differ only in the agent's parameters
    for point, changed in zip(grid.points, specs, strict=True):
        market = markets.prepared(point, changed)
        rest = tuple(index for key, index in zip(grid.values, point, strict=True) if not key.startswith("agent.params"))
        with _blamed_on(grid, point):
            variants.append(_variant(changed, market, siblings.get(rest)))
        siblings.setdefault(rest, variants[-1])
    rounds, windows = _walking_forward(grid, walk, variants, markets) if walk else ([Round(variants)], [])
    return SweepPlan(grid, ranking, rounds, windows, version, partial(plan_sweep, spec, grid, ranking, walk))


def replayer_of(prepared: Prepared) -> Replayer:
    assert prepared.market.replayer is not None  # only a paper run has none
    return prepared.market.replayer


def _variant(spec: Spec, market: PreparedMarket, sibling: Prepared | None) -> Prepared:
    """A sibling lends its packed code, which is slow to gather. The agent is still built, to try its parameters."""
    if sibling and sibling.agent.source and sibling.agent.config.kind == "python":
        build_agent(sibling.agent.source, spec.agent.params, sibling.agent.folder)
        config = replace(sibling.agent.config, params=spec.agent.params)
        agent = on_market(dataclasses.replace(sibling.agent, config=config), market.config, market.replayer)
        return Prepared(spec, market, agent)
    prepared = prepare(spec, market)
    check_can_travel(prepared)
    return dataclasses.replace(prepared, agent=dataclasses.replace(prepared.agent, instance=None))


def _walking_forward(
    grid: Grid, walk: WalkForward, variants: list[Prepared], markets: "_Markets"
) -> tuple[list[Round], list[Window]]:
    start_at = max(replayer_of(variant).start_at for variant in variants)
    end_at = min(replayer_of(variant).end_at for variant in variants)
    tables = [table for data in markets.data.values() for table in data.bars.values()]
    windows = windows_of(walk, tables, start_at, end_at)
    if (runs := len(windows) * (len(variants) + 1)) > MAX_RUNS:
        raise InputError(
            f"{len(variants):,} variants in {len(windows):,} windows make {runs:,} runs, and the limit is "
            f"{MAX_RUNS:,}. Use fewer values, a --sample or a longer --test."
        )

    def over(since: int, until: int) -> list[Prepared]:
        spanning = []
        for point, variant in zip(grid.points, variants, strict=True):
            market = replace(variant.spec.market, start=to_datetime(since), end=to_datetime(until))
            spec = replace(variant.spec, market=market)
            spanning.append(dataclasses.replace(variant, spec=spec, market=markets.prepared(point, spec)))
        return spanning

    rounds = [
        Round(over(window.train_at, window.test_at), number, over(window.test_at, window.end_at))
        for number, window in enumerate(windows, 1)
    ]
    return rounds, windows


class _Markets:
    """Files are read, and ticks made, once for all the variants that agree on them."""

    def __init__(self, grid: Grid, version: int) -> None:
        self._version = version
        self.data: dict[Point, MarketData] = {}
        self._keys = list(grid.values)
        self._prepared: dict[object, PreparedMarket] = {}

    def prepared(self, point: Point, spec: Spec) -> PreparedMarket:
        chosen = {key: index for key, index in zip(self._keys, point, strict=True) if key.split(".")[0] == "market"}
        sources = tuple(index for key, index in chosen.items() if key not in _REPLAY_KEYS)
        ticks = (*chosen.values(), spec.market.start, spec.market.end)
        if sources not in self.data:
            self.data[sources] = load_market(spec.market)
        if ticks not in self._prepared:
            self._prepared[ticks] = prepare_market(spec.market, self.data[sources], version=self._version)
        return self._prepared[ticks]


@contextmanager
def _blamed_on(grid: Grid, point: Point) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        cause = str(error).removeprefix("settings: ")
        raise InputError(f"With {describe(settings_at(grid.labels, point))[:300]}: {cause}") from None

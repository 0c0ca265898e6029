"""Sweeps as the command line, Python and HTTP all describe them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import msgspec
from msgspec import Struct
from msgspec.structs import asdict

from backtape.events.control import SETTLED, RunState
from backtape.events.times import to_iso
from backtape.pool.backlog import SWEEP_LABEL
from backtape.projections.figures import counted
from backtape.service.session import Session
from backtape.service.store.registry import list_states
from backtape.sweeps.ranking import Measured, Results, Variant, has_traded, pick
from backtape.sweeps.records import SweepRecord, Window, list_records, read_record
from backtape.sweeps.trials import FEWEST_DAYS, Deflation, deflate, verdict_of
from backtape.sweeps.walk_forward import join_tests

_SHOWN_WARNINGS = 10
_FEWEST_TEST_TICKS = 10


class SweepInfo(Struct, frozen=True, kw_only=True):
    sweep_id: str
    status: Literal["running", "complete", "partial"]  # partial: nothing is under way, and some runs are not complete
    user: str
    agent: str
    created_at: str
    grid: dict[str, list[Any]]
    rank_by: str
    walk_forward: bool
    runs_complete: int
    runs_total: int
    times: int = 0  # above 0 for the runs of a `repeat`


class WindowReport(Struct, frozen=True, kw_only=True):
    number: int
    train_start: str
    test_start: str
    test_end: str
    variants: list[Variant]  # on the training window, best first
    deflation: Deflation | None
    test: Variant | None  # the best of them on the test window


class SweepReport(SweepInfo, frozen=True, kw_only=True):
    """A plain sweep has `variants` and `deflation`. A walk forward has `windows` and `out_of_sample`."""

    variants: list[Variant] = []  # best first
    deflation: Deflation | None = None
    windows: list[WindowReport] = []
    out_of_sample: dict[str, Any] | None = None  # once every test is complete
    warnings: list[str] = []
    verdict: str | None = None  # what the deflation of a plain sweep comes to, in words

    def all_variants(self) -> list[Variant]:
        in_windows = (variant for window in self.windows for variant in (*window.variants, window.test))
        return [*self.variants, *filter(None, in_windows)]


async def list_sweeps(session: Session) -> list[SweepInfo]:
    """Newest first."""
    statuses: dict[str | None, list[str]] = {}
    for state in await list_states(session):
        statuses.setdefault(state.labels.get(SWEEP_LABEL), []).append(state.status)
    return [_info(record, statuses.get(record.id, [])) for record in await list_records(session.bus)]


async def read_sweep(session: Session, sweep_id: str, user: str | None = None) -> SweepReport:
    """As far as it has got. With `user`, nobody else's runs are looked at, even to count trials."""
    record = await read_record(session.bus, sweep_id)
    results = Results(session, record, await states_by_id(session, user))
    if record.own_figures:
        stored = await session.bus.content.get("blob", record.own_figures)
        results.measured = msgspec.json.decode(stored, type=dict[str, Measured])
    return await report_of(results)


async def states_by_id(session: Session, user: str | None = None) -> dict[str, RunState]:
    return {state.run_id: state for state in await list_states(session) if user in (None, state.user)}


async def report_of(results: Results) -> SweepReport:
    record = results.record
    if not record.windows:
        variants = await results.ranking()
        deflation = None if record.times else await deflate(results, variants)
        own = [] if record.times else [*_ruin_warnings(variants), *_idle_warnings(variants)]
        return SweepReport(
            **asdict(_info(record, [variant.status for variant in variants])),
            variants=variants,
            deflation=deflation,
            verdict=None if record.times else verdict_of(deflation),
            warnings=[*own, *_brevity_warnings([deflation]), *await _warnings(results, variants)],
        )
    windows = [await _window_report(results, number, window) for number, window in enumerate(record.windows, 1)]
    tests = [window.test for window in windows if window.test]
    everything = [*tests, *(variant for window in windows for variant in window.variants)]
    out_of_sample = None
    if sum(test.status == "complete" for test in tests) == len(windows):
        out_of_sample = (await join_tests(results.session, tests)).metrics()
    return SweepReport(
        **asdict(_info(record, [variant.status for variant in everything])),
        windows=windows,
        out_of_sample=out_of_sample,
        warnings=[*await _walk_warnings(results, windows), *await _warnings(results, tests)],
    )


def _info(record: SweepRecord, statuses: Sequence[str]) -> SweepInfo:
    complete = min(statuses.count("complete"), record.runs_total)
    is_under_way = any(status not in (*SETTLED, "missing", "altered") for status in statuses)
    return SweepInfo(
        sweep_id=record.id,
        status="running" if is_under_way else "complete" if complete == record.runs_total else "partial",
        user=record.user,
        agent=record.agent,
        created_at=to_iso(record.created_at),
        grid=record.grid,
        rank_by=record.rank_by,
        walk_forward=bool(record.windows),
        runs_complete=complete,
        runs_total=record.runs_total,
        times=record.times,
    )


async def _window_report(results: Results, number: int, window: Window) -> WindowReport:
    variants = await results.ranking(number)
    picked = pick(variants)
    return WindowReport(
        number=number,
        train_start=to_iso(window.train_at),
        test_start=to_iso(window.test_at),
        test_end=to_iso(window.end_at),
        variants=variants,
        deflation=await deflate(results, variants),
        test=picked and await results.variant(picked.number, number, is_test=True),
    )


async def _warnings(results: Results, variants: Iterable[Variant]) -> list[str]:
    """The runs' own, each once. One that only some runs have names the best of them."""
    complete = [variant for variant in variants if variant.status == "complete"]
    counts: Counter[str] = Counter()
    first_in: dict[str, str] = {}
    for variant in complete:
        for warning in dict.fromkeys((await results.summary(results.states[variant.run_id])).warnings):
            counts[warning] += 1
            first_in.setdefault(warning, variant.run_id)
    shared = [warning for warning, count in counts.items() if count == len(complete)]
    others = [_placed(warning, first_in, counts) for warning, count in counts.items() if count < len(complete)]
    more = len(others) - _SHOWN_WARNINGS
    rest = [f"{more:,} more warnings are in the runs' own reports."] if more > 0 else []
    failures = [failure for _, failure in results.measured.values() if failure]
    if failures:
        shared.append(f"Your metrics failed on {counted(len(failures), 'run')}. {failures[0]}")
    return [*shared, *others[:_SHOWN_WARNINGS], *rest]


def _placed(warning: str, first_in: Mapping[str, str], counts: Mapping[str, int]) -> str:
    return f"{first_in[warning]}{f' and {counts[warning] - 1:,} more' if counts[warning] > 1 else ''}: {warning}"


def _ruin_warnings(ranking: Sequence[Variant]) -> list[str]:
    """A mean of daily returns, or a share of winning trades, can be the best of all though the last one took all."""
    best = ranking[0]
    if best.rank is None or best.metrics is None or best.metrics["final_equity_usd"] > 0:
        return []
    return [f"{best.run_id} ranks first, but it lost the whole account. Try --rank-by total_return_pct."]


def _idle_warnings(variants: Sequence[Variant]) -> list[str]:
    if not (idle := [each for each in variants if each.metrics and not has_traded(each.metrics)]):
        return []
    return [
        f"{counted(len(idle), 'variant')} never traded, and so got no rank. First: {idle[0].run_id}. "
        "Check its settings, and the warm-up that they need."
    ]


def _brevity_warnings(deflations: Iterable[Deflation | None]) -> list[str]:
    days = min((each.days for each in deflations if each and each.deflated_sharpe is not None), default=FEWEST_DAYS)
    if days >= FEWEST_DAYS:
        return []
    return [f"The deflated Sharpe ratio rests on only {days} daily returns. Under {FEWEST_DAYS}, do not rely on it."]


async def _walk_warnings(results: Results, windows: Sequence[WindowReport]) -> list[str]:
    warnings = [warning for window in windows if window.test for warning in _ruin_warnings(window.variants)]
    warnings += _brevity_warnings(window.deflation for window in windows)
    ticks = [window.test.metrics["total_ticks"] for window in windows if window.test and window.test.metrics]
    if ticks and max(ticks) < _FEWEST_TEST_TICKS:
        warnings.append(
            f"No test window has more than {counted(max(ticks), 'tick')}, and the agent holds nothing during the "
            "first of each. Lengthen --test."
        )
    if blind := [str(window.number) for window in windows if window.test and window.variants[0].rank is None]:
        warnings.append(
            f"No variant had a {results.record.rank_by} in training window {', '.join(blind)}, so the grid's first "
            "was tested. Lengthen --train."
        )
    tested = [window.test.run_id for window in windows if window.test and window.test.status == "complete"]
    if tested and not (await results.summary(results.states[tested[0]])).config.market.warmup:
        warnings.append(
            "market.warmup is 0, so the agent begins each window with no history. Set it to the most bars that any "
            "variant looks back."
        )
    return warnings

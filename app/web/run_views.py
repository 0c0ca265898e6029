"""Reading one run, in a helper. Each returns encoded JSON, so that the server has only bytes to pass on."""

from typing import Literal

import msgspec
from msgspec import Struct

from backtape.events.config import RunConfig
from backtape.projections.curve import drawdown_pct
from backtape.service.audit import logged_decisions, snapshot_at, snapshot_behind
from backtape.service.diff import diff_runs
from backtape.service.lifecycle.export import write_export
from backtape.service.lifecycle.replay import replay_run
from backtape.service.luck import luck_of_run
from backtape.service.session import Session
from backtape.service.store.info import RunSummary
from backtape.service.store.registry import read_state
from backtape.service.store.reports import read_report, read_summary, summarised
from backtape.web.answers import Window, encoded
from backtape.web.problems import blaming


class RunMetrics(RunSummary, frozen=True, kw_only=True):
    """A run with its figures so far, and its settings as they were logged."""

    config: RunConfig | None


class EquityPoint(Struct, frozen=True):
    at: int
    equity: float
    drawdown_pct: float
    buy_and_hold: float


async def metrics(session: Session, run_id: str) -> bytes:
    state = await read_state(session.bus, run_id)
    found = await read_summary(session, state) if state.plan else None
    return encoded(
        RunMetrics(**msgspec.structs.asdict(summarised(state, found)), config=found.config if found else None)
    )


async def equity(session: Session, run_id: str, start: int | None, end: int | None, window: Window) -> bytes:
    _, report = await read_report(session, run_id)
    curve = report.curve
    first = 0 if start is None else int(curve.at.searchsorted(start))
    rows = range(first, len(curve.at) if end is None else int(curve.at.searchsorted(end, "right")))
    shown = slice(first + window.offset, first + window.offset + len(window.cut(rows)))
    columns = (
        curve.at,
        curve.equity,
        drawdown_pct(curve.equity, report.summary.config.broker.cash),
        curve.buy_and_hold,
    )
    points = [EquityPoint(*row) for row in zip(*(column[shown].tolist() for column in columns), strict=True)]
    return encoded(window.holding(points, len(rows)))


async def table(session: Session, run_id: str, name: Literal["trades", "fills", "signals"], window: Window) -> bytes:
    _, report = await read_report(session, run_id)
    return encoded(window.page(getattr(report.tables, name)))


async def decisions(session: Session, run_id: str, window: Window) -> bytes:
    return encoded(window.page(await logged_decisions(session.bus, run_id)))


async def snapshot(session: Session, run_id: str, at: int | None, fill: int | None, order: int | None) -> bytes:
    with blaming("at" if at is not None else "fill" if fill is not None else "order"):
        if at is not None:
            return encoded(await snapshot_at(session, run_id, at))
        return encoded(await snapshot_behind(session, run_id, order, fill))


async def diff(session: Session, a: str, b: str) -> bytes:
    return encoded(await diff_runs(session, a, b))


async def luck(session: Session, run_id: str) -> bytes:
    return encoded(await luck_of_run(session, run_id))


async def replay(session: Session, run_id: str, with_agent: bool) -> bytes:
    return encoded(await replay_run(session, run_id, with_agent))


async def export(session: Session, run_id: str, path: str) -> None:
    with open(path, "wb") as file:
        await write_export(session.bus, run_id, file)

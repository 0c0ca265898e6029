"""A model's days and figures, projected from its run's log."""

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import aclosing
from functools import cache
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct

from backtape.adapters.bus import Bus
from backtape.engine.broker.ledger import Ledger
from backtape.engine.money import decimal_of, exact, to_cash
from backtape.events.calls import ModelCall
from backtape.events.digest import content_name
from backtape.events.errors import ConflictError, DamageError, NotFoundError
from backtape.events.run import DecisionFailed, Fill, RunEvent
from backtape.jobs.days import Day
from backtape.jobs.entrants import failure_of, find_run, played_days
from backtape.jobs.tape import Tape
from backtape.projections.curve import closes_of, drawdown_pct
from backtape.projections.report import Projector
from backtape.projections.snapshot import HeldPosition, held_positions
from backtape.service.session import Session
from backtape.service.store.registry import read_state
from backtape.service.store.reports import current_checkpoint
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import StoredRun

_CACHED_AS = "job-history"


class DayFigures(Struct, frozen=True, kw_only=True):
    """The account at a day's last close. Its PnL is the change in equity since the close of the day before."""

    date: str
    status: Literal["completed", "failed"]
    error: str | None
    equity_usd: float
    cash_usd: float
    daily_pnl_usd: float
    daily_return_pct: float | None  # None once nothing is left to make a return on
    positions: list[HeldPosition]
    fills: int
    ai_cost_usd: float | None


class Close(Struct, frozen=True, kw_only=True):
    """A day, and the figures from the first day up to it."""

    day: DayFigures
    max_drawdown_pct: float
    buy_and_hold_usd: float
    buy_and_hold_drawdown_pct: float
    benchmark_usd: float
    benchmark_drawdown_pct: float


class History(Struct, frozen=True):
    closes: list[Close] = []
    warnings: list[str] = []
    error: str | None = None  # why the run cannot be read


async def read_history(session: Session, run_id: str, tape_name: str, tape: Tape, most_days: int) -> History:
    """Of the tape's first days that the run has played to their end. A run that does not exist yet has none."""
    try:
        checkpoint = f"{await current_checkpoint(session, await read_state(session.bus, run_id))}:{tape_name}"
        checkpoint += f":{most_days}:{_code_version()}"
        if body := await session.cache.load(run_id, _CACHED_AS, checkpoint):
            return msgspec.json.decode(body, type=History)
        run = await find_run(session.bus, run_id)
        history = await _project(session.bus, run, tape, most_days) if run else History()
    except NotFoundError:
        return History()
    except (DamageError, ConflictError) as error:
        return History(error=str(error))
    await session.cache.save(run_id, checkpoint, {_CACHED_AS: msgspec.json.encode(history)})
    return history


def events_by_day(events: Sequence[RunEvent], days: Sequence[Day]) -> list[Sequence[RunEvent]]:
    ends = [bisect_right(events, day.last_at, key=attrgetter("at")) for day in days]
    return [events[start:stop] for start, stop in pairwise([0, *ends])]


@cache
def _code_version() -> str:
    """As for a run's own projections: no figure outlives the code that made it."""
    sources = (Path(__file__), Path(__file__).with_name("entrants.py"))
    return content_name(b"".join(source.read_bytes() for source in sources))[:16]


async def _project(bus: Bus, run: StoredRun, tape: Tape, most_days: int) -> History:
    if not (days := played_days(run, tape)[:most_days]):
        return History()
    config, by_day = run.config, events_by_day(run.events, days)
    projector, ledger = Projector(config, tape.benchmark), Ledger.opened(config.market.kind, config.broker.cash)
    figures, closes = list[DayFigures](), dict[str, float]()
    cash = equity = float(ledger.cash)
    refs = [ref for ref in tape.segments if not ref.warmup and ref.first_at <= days[-1].last_at]
    async with aclosing(load_segments(bus, refs)) as segments:
        async for _, segment in segments:
            projector.add_closes(closes_of(segment))
            for tick in segment.ticks:
                for bar in tick.bars:
                    closes[bar.symbol] = bar.close
                if (count := len(figures)) < len(days) and tick.at == days[count].last_at:
                    projector.add(by_day[count])
                    figures.append(_figures(days[count], by_day[count], ledger, closes, equity))
                    equity = figures[-1].equity_usd
    report = projector.report(None, days[-1].last_at, 0, ())
    curve = report.curve
    ends = curve.at.searchsorted([day.last_at for day in days])
    values = (curve.equity, curve.buy_and_hold, curve.benchmark)
    own, held, chosen = (np.maximum.accumulate(drawdown_pct(each, cash)) for each in values)
    return History(
        [
            Close(
                day=day,
                max_drawdown_pct=float(own[end]),
                buy_and_hold_usd=float(curve.buy_and_hold[end]),
                buy_and_hold_drawdown_pct=float(held[end]),
                benchmark_usd=float(curve.benchmark[end]),
                benchmark_drawdown_pct=float(chosen[end]),
            )
            for day, end in zip(figures, ends.tolist(), strict=True)
        ],
        report.summary.warnings,
    )


@exact
def _figures(
    day: Day, events: Sequence[RunEvent], ledger: Ledger, closes: dict[str, float], equity_before: float
) -> DayFigures:
    for event in events:
        ledger.apply(event)
    marks = {symbol: decimal_of(closes[symbol]) for symbol in ledger.holdings}
    equity = to_cash(ledger.equity(marks))
    pnl = float(equity - decimal_of(equity_before))
    error = failure_of([event for event in events if isinstance(event, DecisionFailed)])
    costs = [event.cost_usd for event in events if isinstance(event, ModelCall)]
    return DayFigures(
        date=day.date,
        status="failed" if error else "completed",
        error=error,
        equity_usd=float(equity),
        cash_usd=float(ledger.cash),
        daily_pnl_usd=pnl,
        daily_return_pct=pnl * 100 / equity_before if equity_before > 0 else None,
        positions=held_positions(ledger, closes),
        fills=sum(isinstance(event, Fill) for event in events),
        ai_cost_usd=None if None in costs else float(sum(cost or 0 for cost in costs)),
    )

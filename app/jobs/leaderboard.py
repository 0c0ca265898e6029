"""The models side by side. Only those that have played the same days are ranked against each other."""

import math
from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from backtape.jobs.history import Close, History, read_history
from backtape.jobs.progress import Progress, days_played
from backtape.jobs.records import Entrant, JobRecord
from backtape.jobs.tape import read_tape
from backtape.service.session import Session


class Standing(Struct, frozen=True, kw_only=True):
    """A model's figures from the comparison's first day to `through`. `note` says why it has no rank."""

    rank: int | None = None
    model: str
    run_id: str
    through: str | None = None
    days: int = 0
    failed_days: int = 0
    failure_rate: float | None = None  # of its days, from 0 to 1
    final_equity_usd: float | None = None
    total_return_pct: float | None = None
    max_drawdown_pct: float | None = None
    total_ai_cost_usd: float | None = None
    buy_and_hold_return_pct: float | None = None  # over the same days
    note: str | None = None


class BuyAndHold(Struct, frozen=True, kw_only=True):
    final_equity_usd: float
    total_return_pct: float
    max_drawdown_pct: float


class HeldBenchmark(BuyAndHold, frozen=True, kw_only=True):
    name: str


class Leaderboard(Struct, frozen=True, kw_only=True):
    """`models` has the best return first. `through` is None until a day has been played."""

    since: str
    through: str | None
    models: list[Standing]
    buy_and_hold: BuyAndHold | None
    benchmark: HeldBenchmark | None = None  # `market.benchmark`
    warnings: list[str]


async def leaderboard_of(session: Session, record: JobRecord, progress: Progress) -> Leaderboard:
    """While the job is under way, it stands at the last day that all who are still playing have ended."""
    tape, cash = await read_tape(session.bus, record.tape), record.config.broker.cash
    histories = [
        await read_history(session, entrant.run_id, record.tape, tape, days_played(progress, entrant, len(tape.days)))
        for entrant in record.entrants
    ]
    playing = {day.run_id for day in progress.details if day.status in ("pending", "running")}
    pairs = list(zip(record.entrants, histories, strict=True))
    days = min(
        (len(history.closes) for entrant, history in pairs if entrant.run_id in playing),
        default=max(len(history.closes) for history in histories),
    )
    standings = [_standing(entrant, history, days, cash) for entrant, history in pairs]
    last = next((history.closes[days - 1] for history in histories if 0 < days <= len(history.closes)), None)
    return Leaderboard(
        since=tape.days[0].date,
        through=last.day.date if last else None,
        models=_ranked(standings),
        buy_and_hold=_buy_and_hold(last, cash) if last else None,
        benchmark=_benchmark(tape.benchmark.name, last, cash) if last and tape.benchmark else None,
        warnings=[*tape.warnings, *_caveats(pairs)],
    )


def _standing(entrant: Entrant, history: History, days: int, cash: float) -> Standing:
    closes, named = history.closes[:days], Standing(model=entrant.model.title, run_id=entrant.run_id)
    if not closes:
        return replace(named, note=history.error or (days and "It has played no day, or its run was removed.") or None)
    last, costs = closes[-1], [close.day.ai_cost_usd for close in closes]
    failed, note = sum(close.day.status == "failed" for close in closes), None
    if len(closes) < days:
        note = f"Its figures end on {last.day.date}, before the others'."
    elif failed == len(closes):
        note = "Every one of its days failed."
    return replace(
        named,
        through=last.day.date,
        days=len(closes),
        failed_days=failed,
        failure_rate=failed / len(closes),
        final_equity_usd=last.day.equity_usd,
        total_return_pct=_return_pct(last.day.equity_usd, cash),
        max_drawdown_pct=last.max_drawdown_pct,
        total_ai_cost_usd=None if None in costs else round(math.fsum(cost or 0 for cost in costs), 12),
        buy_and_hold_return_pct=_return_pct(last.buy_and_hold_usd, cash),
        note=note,
    )


def _ranked(standings: Sequence[Standing]) -> list[Standing]:
    """Equal returns share a rank."""
    returns = {each.model: each.total_return_pct for each in standings if not each.note}
    known = {model: value for model, value in returns.items() if value is not None}
    ranks = {model: 1 + sum(other > value for other in known.values()) for model, value in known.items()}
    ranked = [replace(each, rank=ranks.get(each.model)) for each in standings]
    return sorted(ranked, key=lambda each: (each.rank or math.inf, -each.days))


def _buy_and_hold(last: Close, cash: float) -> BuyAndHold:
    return BuyAndHold(
        final_equity_usd=round(last.buy_and_hold_usd, 8),
        total_return_pct=_return_pct(last.buy_and_hold_usd, cash),
        max_drawdown_pct=last.buy_and_hold_drawdown_pct,
    )


def _benchmark(name: str, last: Close, cash: float) -> HeldBenchmark:
    return HeldBenchmark(
        name=name,
        final_equity_usd=round(last.benchmark_usd, 8),
        total_return_pct=_return_pct(last.benchmark_usd, cash),
        max_drawdown_pct=last.benchmark_drawdown_pct,
    )


def _return_pct(equity: float, cash: float) -> float:
    return (equity - cash) * 100 / cash


def _caveats(pairs: Sequence[tuple[Entrant, History]]) -> list[str]:
    """Each once, with the models that it is true of, unless that is all of them."""
    holders: dict[str, list[str]] = {}
    for entrant, history in pairs:
        for warning in history.warnings:
            holders.setdefault(warning, []).append(entrant.model.title)
    everyone = sum(bool(history.closes) for _, history in pairs)
    is_shared = {warning: 1 < len(models) == everyone for warning, models in holders.items()}
    return [warning if is_shared[warning] else f"{', '.join(models)}: {warning}" for warning, models in holders.items()]

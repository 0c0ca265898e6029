"""Whether a run's timing beat chance: its exposure, shifted in time against the same prices.

Every shift keeps the run's sizes, sides and holding times, and so gains as much from a rising market. Only the timing
is lost. Shifts wrap around, which makes this a permutation test, and one Fourier transform scores all of them.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from msgspec import Struct

from backtape.engine.market.columns import Floats, Times
from backtape.events.base import Event
from backtape.events.run import Fill, Split
from backtape.projections.figures import counted
from backtape.projections.prices import SegmentCloses, held_over, rows_by_symbol
from backtape.projections.report import Report

FEWEST_TICKS = 50
_CONVINCING = 0.05
_DUST = 1e-9  # of a position, or of the scores

_Step = tuple[int, bool, float]  # a fill's tick, whether it came at the open, and the share of equity that it left held


class Luck(Struct, frozen=True, kw_only=True):
    """Gains are sums of each bar's return on equity, before costs, so they are not the run's return."""

    run_id: str
    p_value: float | None = None  # the share of shifts, the run's own included, that do as well; None if it cannot tell
    shifts: int = 0
    gain_pct: float | None = None
    median_gain_pct: float | None = None  # of the shifts
    lucky_gain_pct: float | None = None  # what one shift in twenty reaches
    verdict: str
    warnings: list[str] = []


def luck_of(
    run_id: str, report: Report, events: Iterable[Event], segments: Sequence[SegmentCloses], opens: Floats
) -> Luck:
    """`opens` has the open of each bar, in the order of the segments' closes."""
    at, warnings = report.curve.at, report.summary.warnings
    steps = _exposure_steps(report, events)
    # Waiting for the first trade is mostly an indicator's warm-up, which is no timing.
    first_tick = min((each[0][0] for each in steps.values()), default=0)
    if reason := _why_not(len(at) - first_tick, steps):
        return Luck(run_id=run_id, verdict=reason, warnings=warnings)
    closes, scores = np.concatenate([segment.close for segment in segments]), np.zeros(len(at) - first_tick)
    actions = [action for segment in segments for action in segment.actions if action[0] <= at[-1]]
    for symbol, rows, ticks in rows_by_symbol(len(at), report.summary.config.market.symbols, segments):
        if symbol not in steps:
            continue
        opened = opens[rows]
        worth = opened.copy()  # at the open, of one share from the close before
        for tick_at, action in (each for each in reversed(actions) if each[1].symbol == symbol):
            row = min(int(at[ticks].searchsorted(tick_at)), len(rows) - 1)
            worth[row] = (worth[row] + action.dividend) * action.split
        gaps = np.concatenate(([0.0], worth[1:] / closes[rows[:-1]] - 1))
        tested = ticks >= first_tick
        # A symbol is shifted within its own life, or a shift could land where there are no prices.
        bodies = closes[rows] / opened - 1
        scores += np.resize(_scores(steps[symbol], ticks[tested], gaps[tested], bodies[tested]), len(scores))
    p_value = float(np.mean(scores >= scores[0] - _DUST * abs(scores).max()))
    median, lucky = (np.quantile(scores, [0.5, 1 - _CONVINCING]) * 100).tolist()
    return Luck(
        run_id=run_id,
        p_value=p_value,
        shifts=len(scores) - 1,
        gain_pct=float(scores[0]) * 100,
        median_gain_pct=median,
        lucky_gain_pct=lucky,
        verdict=_verdict(p_value),
        warnings=warnings,
    )


def _exposure_steps(report: Report, events: Iterable[Event]) -> dict[str, list[_Step]]:
    """A share of equity stays as its last fill left it. One that drifted with the price would hold the returns."""
    curve, held = report.curve, dict[str, float]()
    steps: dict[str, list[_Step]] = {}
    for event in events:
        if isinstance(event, Split) and event.symbol in held:
            held[event.symbol] = held[event.symbol] * float(event.ratio) - float(event.odd_lot or 0)
        elif isinstance(event, Fill):
            change = float(event.qty) if event.side == "buy" else -float(event.qty)
            qty = held.get(event.symbol, 0.0) + change
            held[event.symbol] = qty = qty if abs(qty) > abs(change) * _DUST else 0.0
            tick = int(curve.at.searchsorted(event.at))
            equity = float(curve.equity[tick - 1]) if tick else report.summary.config.broker.cash
            weight = qty * float(event.price) / equity if equity > 0 else 0.0
            steps.setdefault(event.symbol, []).append((tick, event.filled_at < event.at, weight))
    return steps


def _why_not(ticks: int, steps: dict[str, list[_Step]]) -> str | None:
    if not steps:
        return "The run never traded, so it has no timing to test."
    if ticks < FEWEST_TICKS:
        return (
            f"The run is too short to tell skill from luck: from its first trade on it has {counted(ticks, 'tick')}, "
            f"and needs {FEWEST_TICKS}. Run it over more data."
        )
    if len({tick for each in steps.values() for tick, _, _ in each}) < 2:
        return "The run traded only once and then held, so it has no timing to test. Compare it with its benchmark."
    return None


def _scores(steps: Sequence[_Step], ticks: Times, gaps: Floats, bodies: Floats) -> Floats:
    """For each shift. A fill inside a bar counts from that bar's close, since the bar's own move caused it."""
    life = np.arange(ticks[0], ticks[-1] + 1)
    tick, is_at_open, weight = np.array(steps).T
    from_open = np.maximum.accumulate(tick + 1 - is_at_open)
    spectrum = np.zeros(len(life) // 2 + 1, np.complex128)
    for since, moves in ((tick + 1, gaps), (from_open, bodies)):
        returns = np.zeros(len(life))
        returns[ticks - ticks[0]] = moves
        spectrum += np.fft.rfft(held_over(life, since, weight, 0.0)).conj() * np.fft.rfft(returns)
    return np.fft.irfft(spectrum, len(life))


def _verdict(p_value: float) -> str:
    share = f"{p_value:.1%}" if p_value >= 0.001 else "Under 0.1%"
    if p_value <= _CONVINCING:
        return (
            f"{share} of shifts do as well, so the timing is unlikely to be luck, unless it is the best of many tries."
        )
    return f"{share} of shifts do as well, so the timing cannot be told from luck."

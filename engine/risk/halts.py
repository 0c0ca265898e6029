"""The daily-loss and drawdown limits, judged on equity at each close."""

import numpy as np

from backtape.engine.market.clock import Clock
from backtape.engine.market.columns import Floats
from backtape.events.config import RiskConfig
from backtape.events.run import Halted
from backtape.events.times import to_iso


def has_loss_limit(risk: RiskConfig) -> bool:
    return risk.daily_loss_pct is not None or risk.drawdown_pct is not None


class Halts:
    def __init__(self, risk: RiskConfig, cash: float, start_at: int, clock: Clock) -> None:
        self._risk = risk
        self._clock = clock
        self._peak = self._day_start = self._latest = cash
        self._for_the_day = self._for_good = False
        self.day_end = start_at  # a close at midnight belongs to the day before

    def configure(self, risk: RiskConfig) -> None:
        self._for_the_day &= risk.daily_loss_pct == self._risk.daily_loss_pct
        self._for_good &= risk.drawdown_pct == self._risk.drawdown_pct
        self._risk = risk

    @property
    def reason(self) -> str | None:
        if self._for_good:
            return f"equity fell risk.drawdown_pct ({self._risk.drawdown_pct:g}%) below its peak"
        if self._for_the_day:
            limit, until = self._risk.daily_loss_pct, to_iso(self.day_end)
            return f"the day's loss reached risk.daily_loss_pct ({limit:g}%); entries resume after {until}"
        return None

    def observe(self, at: int, equity: float) -> list[Halted]:
        if at > self.day_end:
            self.day_end = self._clock.day_end(at)
            self._day_start, self._for_the_day = self._latest, False
        self._latest, self._peak = equity, max(self._peak, equity)
        halts = []
        daily, drawdown = self._unreached_limits()
        if daily is not None and (self._day_start - equity) * 100 >= self._day_start * daily:
            self._for_the_day = True
            halts.append(Halted(at=at, limit="daily_loss_pct", until=self.day_end))
        if drawdown is not None and (self._peak - equity) * 100 >= self._peak * drawdown:
            self._for_good = True
            halts.append(Halted(at=at, limit="drawdown_pct", until=None))
        return halts

    def observe_until_halt(self, equity: Floats) -> int:
        """`observe` for closes within the present day, up to the first that would halt. Returns how many it took."""
        peaks = np.maximum(np.maximum.accumulate(equity), self._peak)
        halts = np.zeros(len(equity), dtype=bool)
        daily, drawdown = self._unreached_limits()
        if daily is not None:
            halts |= (self._day_start - equity) * 100 >= self._day_start * daily
        if drawdown is not None:
            halts |= (peaks - equity) * 100 >= peaks * drawdown
        taken = int(halts.argmax()) if halts.any() else len(equity)
        if taken:
            self._latest, self._peak = float(equity[taken - 1]), float(peaks[taken - 1])
        return taken

    def _unreached_limits(self) -> tuple[float | None, float | None]:
        return (
            None if self._for_the_day or self._day_start <= 0 else self._risk.daily_loss_pct,
            None if self._for_good else self._risk.drawdown_pct,
        )

"""Agents for tests of a run's lifecycle. The environment sets their pace, and has no bearing on what they decide."""

import os
import random
import time
from pathlib import Path


class Pace:
    """At tick MARK_AT it leaves a file. From CRAWL_FROM it is slow until it finds one. At STUCK_AT it hangs."""

    def __init__(self):
        self.ticks = 0
        self.folder = Path(os.environ.get("COMMAND_FOLDER", ""))
        self.mark_at, self.crawl_from, self.stuck_at = (
            int(os.environ.get(name, 10**9)) for name in ("MARK_AT", "CRAWL_FROM", "STUCK_AT")
        )
        self._act()

    def tick(self):
        self.ticks += 1
        self._act()

    def _act(self):
        if self.ticks in (self.mark_at, self.stuck_at):
            (self.folder / "mark").touch()
        if self.ticks >= self.crawl_from and not (self.folder / "hurry").exists():
            time.sleep(float(os.environ.get("CRAWL_S", 0.1)))
        if self.ticks == self.stuck_at:
            time.sleep(600)


class Busy:
    """Trades often, on a state of its own and on the run's randomness, so that a wrong restart would show."""

    def __init__(self, period=12):
        self.period = period
        self.mean = None
        self.pace = Pace()

    def decide(self, ctx):
        self.pace.tick()
        if self.pace.ticks >= int(os.environ.get("FAIL_FROM", 10**9)) > self.pace.ticks - 10:
            raise ConnectionError("the signal service is down")
        close = ctx.bar().close
        self.mean = close if self.mean is None else self.mean + (close - self.mean) / self.period
        if self.pace.ticks % self.period:
            return
        if ctx.position().qty:
            ctx.close()
        elif close > self.mean:
            ctx.buy(qty=round(0.05 + ctx.random.random() / 10, 3), stop_loss=close * 0.995)
        else:
            ctx.sell(qty=0.1, take_profit=close * 0.995)


class Fickle(Busy):
    def decide(self, ctx):
        super().decide(ctx)
        if self.pace.ticks == 20:
            ctx.note(f"lucky number {random.random()}")


class Signaller:
    """Is asked only between signals, each of which lasts a day."""

    def __init__(self):
        self.pace = Pace()

    def decide(self, ctx):
        self.pace.tick()
        close = ctx.bar().close
        ctx.signal("SYNTH", side="long", qty=0.01, take_profit=close * 2, stop_loss=close / 2, minutes=1440)

"""`every`, `interval` and the day of a loss limit, on exchanges. New York's clocks change on 9 March 2025."""

import pandas as pd
from kept.markets import sessions, typed, walk, weekdays
from kept.recipe import FORK, Recipe, agent_file, extended, forked, run_of

DAYS = weekdays(5, "2025-03-06")


def intraday(first, last, step, calendar="XNYS", zone="America/New_York", days=DAYS):
    return lambda count: {"bars": {"X": walk(3, sessions(days[:count], first, last, step, zone))}, "calendar": calendar}


def daily(calendar, start):
    return lambda count: {"bars": {"X": walk(4, weekdays(count * 5, start))}, "calendar": calendar}


def with_a_stray_bar(count):
    stray = sessions(DAYS[1:2], "17:00", "17:00", "30min")
    return {
        "bars": {"X": walk(5, sorted(sessions(DAYS[:count], "09:30", "15:30", "30min") + stray))},
        "calendar": "XNYS",
    }


def local_days(count):
    times = pd.date_range("2025-03-20", periods=count * 24 + 5, freq="1h", tz="Europe/Berlin") + pd.Timedelta(days=7)
    return {"bars": {"X": walk(6, times.tz_localize(None).drop("2025-03-30 02:00", errors="ignore"))}} | {
        "timezone": "Europe/Berlin"
    }


def falling(first, last, calendar, zone):
    def market(count):
        times = sessions(DAYS[:count], first, last, "1h", zone)
        return {"bars": {"X": typed([100 - index / 4 for index in range(len(times))], times)}, **about}

    about = {"calendar": calendar, "stamp": "open"}
    return market


def clocked(market, every, intervals=(), other=None, qty=0, **sections):
    """Three days of `market`, extended by two more, and forked to another schedule."""
    agent = {"python": agent_file("clock.py:Clock"), "every": every, "params": {"intervals": [*intervals], "qty": qty}}
    sequels = {"extend": extended(lambda: market(5))} | ({"fork": forked({"agent.every": other})} if other else FORK)
    return Recipe(run_of(lambda: {"market": market(3), "agent": agent, **sections}), sequels)


HALT = {"qty": 80, "risk": {"daily_loss_pct": 0.5, "check_funds": False}}
RECIPES = {
    "periods-hours-from-the-open": clocked(intraday("09:30", "15:30", "30min"), "1h", ("1h", "2h", "1d"), "90m"),
    "periods-across-daylight-saving": clocked(intraday("09:30", "15:30", "1h"), "4h", ("1h", "4h", "1w"), "2d"),
    "periods-with-extended-hours": clocked(intraday("04:00", "19:30", "30min"), "1d", ("1h", "1d"), "4h"),
    "periods-with-a-stray-bar": clocked(with_a_stray_bar, "1d", ("1d",), "2h"),
    "periods-of-sessions-across-midnight": clocked(
        intraday("17:00", "15:00", "1h", "CMES", "America/Chicago"), "1d", ("4h", "1d", "1w"), "4h"
    ),
    "periods-with-a-lunch-break": clocked(
        intraday("09:30", "15:30", "30min", "XHKG", "Asia/Hong_Kong"), "2h", ("1h", "1d"), "1d"
    ),
    "periods-of-weeks-in-new-york": clocked(daily("XNYS", "2025-03-03"), "1w", ("1d", "1w", "2w"), "3d"),
    "periods-of-weeks-in-sydney": clocked(daily("XASX", "2025-03-10"), "1w", ("1d", "1w"), "1d"),
    "periods-of-local-days": clocked(local_days, "1d", ("4h", "1d"), "6h"),
    "daily-loss-halt-on-an-exchange": clocked(falling("04:00", "19:00", "XNYS", "America/New_York"), None, **HALT),
    "daily-loss-halt-across-midnight": clocked(falling("17:00", "15:00", "CMES", "America/Chicago"), None, **HALT),
    "months-are-refused": Recipe(
        clocked(daily("XNYS", "2025-03-03"), "4w").make, {"refused fork": forked({"agent.every": "1mo"})}
    ),
}

"""Made-up markets. Kept digests rest on these very numbers, so add functions here and change none."""

from random import Random

import pandas as pd
from kept.recipe import FREE, agent_file

COLUMNS = ["open_time", "open", "high", "low", "close", "volume"]


def hours(count, start="2025-01-06", step="1h"):
    return pd.date_range(start, periods=count, freq=step, tz="UTC")


def weekdays(count, start="2025-03-03"):
    return pd.bdate_range(start, periods=count)


def sessions(days, first, last, step, zone="America/New_York"):
    """Intraday opens, from `first` to `last` on the wall clock. A later `first` is of the evening before."""
    opens = []
    for day in days:
        start = pd.Timestamp(f"{day:%F} {first}") - pd.Timedelta(days=int(first > last))
        opens += list(pd.date_range(start, f"{day:%F} {last}", freq=step).tz_localize(zone).tz_convert("UTC"))
    return opens


def typed(rows, times=None):
    """A row is one price, which trades a little either side, or (open, high, low, close) with an optional volume."""
    full = [(*row, 1_000)[:5] if isinstance(row, tuple) else (row, row + 0.25, row - 0.25, row, 1_000) for row in rows]
    times = hours(len(rows)) if times is None else times
    return pd.DataFrame([(time, *row) for time, row in zip(times, full, strict=True)], columns=COLUMNS)


def walk(seed, times, price=100.0, move=0.02, gaps=0.0, halts=0.0, splits=None):
    """Seeded bars, of which a share `gaps` is missing and a share `halts` is flat. `splits` has ratios by row."""
    draw, rows = Random(seed).random, []
    for index, time in enumerate(times):
        price /= (splits or {}).get(index, 1)
        first = round(price * (1 + (draw() < 0.3) * move * (2 * draw() - 1)), 2)
        last = round(first * (1 + move * (2 * draw() - 1)), 2)
        high, low = round(max(first, last) * (1 + move * draw()), 2), round(min(first, last) * (1 - move * draw()), 2)
        row = (first, high, low, last, 500 + int(draw() * 1_000))
        if draw() < halts and index:
            row = (*[round(price, 2)] * 4, 0)
        price = row[3]
        if draw() >= gaps or index < 4:
            rows.append((time, *row))
    return pd.DataFrame(rows, columns=COLUMNS)


def funding(seed, times):
    draw = Random(seed).random
    return pd.DataFrame({"time": times, "rate": [round((draw() - 0.4) / 2_000, 6) for _ in times]})


def actions(*rows):
    """Each row is an ex-date, a split and a dividend."""
    return pd.DataFrame(rows, columns=["date", "split", "dividend"])


def headlines(*rows):
    """Each row is a time, a title and its symbols."""
    return pd.DataFrame(rows, columns=["published_at", "title", "symbols"])


def call(name, *arguments, **keywords):
    """One call on `ctx`, for `scripted`."""
    return [name, list(arguments), keywords]


def scripted(market, steps, **sections):
    """A spec with no costs, whose agent makes the calls that `steps` has for each decision, counting from 0."""
    params = {"steps": {str(number): made for number, made in steps.items()}}
    agent = {"python": agent_file("script.py:Script"), "params": params} | sections.pop("agent", {})
    return {"market": market, "agent": agent, **sections, "broker": FREE | sections.get("broker", {})}

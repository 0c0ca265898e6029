"""From `market.benchmark` to what a run keeps of it, so that no later report needs the file."""

import os
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from backtape.adapters.data import load_market
from backtape.engine.market.columns import MarketData
from backtape.events.benchmark import Benchmark
from backtape.events.errors import InputError, did_you_mean
from backtape.events.spec import MarketSpec
from backtape.events.times import MINUTE_MS, to_iso

_MOST_CLOSES = 10_000  # beyond this, one close in each step is kept
_STEP_MS = 15 * MINUTE_MS  # every market's day ends on a quarter of an hour
_READING_KEYS = ("timezone", "stamp", "date_order", "decimal", "encoding", "columns", "adjusted", "on_bad_row")


def names_a_symbol(spec: MarketSpec) -> bool:
    """A checked spec's paths are absolute."""
    return isinstance(spec.benchmark, str) and not os.path.isabs(spec.benchmark)


def load_benchmark(
    spec: MarketSpec,
    symbols: Sequence[str],
    start_at: int,
    last_at: int,
    extends: bool = False,
    interval: str | None = None,
) -> tuple[Benchmark | None, list[str]]:
    """With its warnings, for a run from this open to this close. `interval` is the length of a file's only bar."""
    given = spec.benchmark
    if given is None:
        return None, []
    if isinstance(given, str) and names_a_symbol(spec):
        if given not in symbols:
            raise InputError(
                f"market.benchmark: {given!r} is neither a symbol of the run nor a file. {did_you_mean(given, symbols)}"
            )
        return Benchmark(name=given), []
    data = _read(spec, interval)
    if len(data.bars) > 1:
        raise InputError(
            f"market.benchmark holds {len(data.bars):,} symbols, among them {min(data.bars)}. Give it the bars of one."
        )
    ((name, bars),) = data.bars.items()
    at = bars.close_at
    if not extends and (at[0] > last_at or at[-1] <= start_at):  # an extension gets a warning instead
        raise InputError(
            f"market.benchmark: its bars close from {to_iso(int(at[0]))} to {to_iso(int(at[-1]))}, and the run's from "
            f"{to_iso(start_at)} to {to_iso(last_at)}. Give it bars of the run's period."
        )
    first, last = (max(int(at.searchsorted(moment, "right")) - 1, 0) for moment in (start_at, last_at))
    rows = np.arange(first, len(at))  # those after the run serve if it is extended
    if len(rows) > _MOST_CLOSES:
        rows = rows[: last - first + 1]
    if len(rows) > _MOST_CLOSES:
        ends_step = np.diff((at[rows] - 1) // _STEP_MS, append=np.iinfo(np.int32).max) > 0
        rows = rows[ends_step | (at[rows] <= start_at + _STEP_MS)]  # the run's first tick may be any of the first
    closes = tuple(zip(at[rows].tolist(), bars.close[rows].tolist(), strict=True))
    if bars.open_at[0] <= start_at < at[0]:
        # The run may have ticks before a longer first bar closes. This is just after that bar's splits and dividends.
        closes = ((int(bars.open_at[0]) + 1, float(bars.open[0])), *closes)
    return Benchmark(name=name, closes=closes, actions=tuple(data.actions)), _own_warnings(data)


def _own_warnings(data: MarketData) -> list[str]:
    """The reader words them for a run's bars. Gaps do no harm here, and `market.actions` is not read."""
    return [
        _as_benchmark(warning).replace("list it in market.actions or ", "")
        for warning in data.warnings
        if "in the bars, left unfilled" not in warning
    ]


def _as_benchmark(text: str) -> str:
    place = "market.bars"
    return f"market.benchmark{text.removeprefix(place)}" if text.startswith(place) else f"market.benchmark: {text}"


def _read(spec: MarketSpec, interval: str | None) -> MarketData:
    """As the run's own bars are read, or failing that as a file from another vendor."""
    plain = MarketSpec(bars=spec.benchmark, kind=spec.kind, calendar=spec.calendar)
    alike = replace(plain, **{key: getattr(spec, key) for key in _READING_KEYS})
    try:
        return load_market(alike)
    except InputError as error:
        with suppress(InputError):
            return load_market(plain)
        with suppress(InputError):
            data = load_market(replace(alike, interval=interval))
            if all(len(bars) == 1 for bars in data.bars.values()):
                return data
        raise InputError(_as_benchmark(str(error))) from None


def joined_benchmark(older: Benchmark | None, newer: Benchmark | None) -> Benchmark | None:
    """Where both have closes the newer count, and the older are scaled to meet them, in case they were restated."""
    if older is None or newer is None or not (older.closes and newer.closes) or older.name != newer.name:
        return newer or older
    since, close = newer.closes[0]
    scale = close / dict(older.closes).get(since, close)
    closes = tuple((at, each * scale) for at, each in older.closes if at < since)
    actions = [replace(each, dividend=each.dividend * scale) for each in older.actions if each.at < since]
    actions += [each for each in newer.actions if each.at >= since or (closes and each.at >= older.closes[-1][0])]
    return Benchmark(name=newer.name, closes=(*closes, *newer.closes), actions=tuple(dict.fromkeys(actions)))

"""Splits and cash dividends, kept only where the prices do not already allow for them."""

import math
import re
from dataclasses import replace

import numpy as np

from backtape.adapters.data.layout import require_columns
from backtape.adapters.data.meanings import plain_name
from backtape.adapters.data.numbers import read_numbers
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series
from backtape.adapters.data.sessions import Sessions
from backtape.adapters.data.spans import session_dates
from backtape.adapters.data.table import as_text, blank_cells, distinct
from backtape.adapters.data.zones import to_utc, to_wall
from backtape.engine.market_data import BarTable, Floats, Times
from backtape.events.errors import InputError
from backtape.events.ticks import CorporateAction
from backtape.events.times import DAY_MS, to_iso

_RATIO = re.compile(r"(\d+(?:\.\d+)?)[\s-]*(?::|/|for)[\s-]*(\d+(?:\.\d+)?)", re.IGNORECASE)
_CLEAR_SPLIT = math.log(1.2)  # a smaller one can hide in an ordinary night's move
_PAIRS = (("splitto", "splitfrom"), ("numerator", "denominator"), ("tofactor", "forfactor"), ("newrate", "oldrate"))
_OVERRIDE = 'If not, set market.adjusted = "none", "splits" or "all".'


def split_ratios(rows: Rows, column: int) -> Floats:
    """New shares for each old one, from 4, 4:1 or 4-for-1, and 0 where there is no split."""
    cells = rows.table.columns[column]
    texts, which = distinct(as_text(cells))
    pairs = [_RATIO.fullmatch(text) for text in texts]
    written = np.array([float(p[1]) / float(p[2]) if p and float(p[2]) else np.nan for p in pairs])[which]
    ratios = np.where(np.isnan(written), read_numbers(rows.table, [column], rows.reading.spec.decimal)[0], written)
    wrong = ~blank_cells(cells) & ~((ratios == 0) | ((ratios >= 1e-6) & (ratios <= 1e6)))
    rows.reject(wrong, lambda row: f"{rows.table.cell(column, row)} is not a split", "Write it like 4 or 4:1")
    return np.where(np.isnan(ratios) | (ratios == 1), 0.0, ratios)


def split_pair(header: list[str]) -> tuple[int, int] | None:
    names = [plain_name(name) for name in header]
    return next(((names.index(new), names.index(old)) for new, old in _PAIRS if new in names and old in names), None)


def read_actions(rows: Rows) -> Series:
    """Columns for splits and dividends, or one for the kind of action and one for its value."""
    table, layout = rows.table, rows.layout
    pair, split, dividend = split_pair(list(table.header)), np.zeros(len(table)), np.zeros(len(table))
    by_kind = not layout.keys() & {"split", "dividend"} and layout.keys() >= {"action", "value"}
    if "value" in layout and not by_kind and ("split" in layout or "dividend" in table.name.lower()):
        layout.setdefault("dividend", layout["value"])
    payload = "value" if by_kind else "split" if "split" in layout else "dividend"
    if pair and "split" not in layout:
        layout["split"], payload = pair[0], "split"
    require_columns(table, layout, ("time", payload), "actions")
    stamps = rows.stamps("time", (payload,))
    if by_kind:
        kinds, which = distinct(as_text(table.columns[layout["action"]]))
        is_split, is_dividend = (
            np.array([word in k.lower() for k in kinds], dtype=bool)[which] for word in ("split", "div")
        )
        rows.reject(is_split == is_dividend, lambda row: f"{kinds[which[row]]!r} is neither a split nor a dividend")
        split = np.where(is_split, split_ratios(rows, layout["value"]), 0)
        dividend = np.where(is_dividend, read_numbers(table, [layout["value"]], rows.reading.spec.decimal)[0], 0)
        rows.reject(np.isnan(dividend), lambda row: f"{table.cell(layout['value'], row)} is not a dividend")
    elif pair and layout["split"] == pair[0]:
        new, old = read_numbers(table, pair, rows.reading.spec.decimal)
        rows.reject(
            ~((new > 0) & (old > 0) & np.isfinite(new + old)), lambda _: "the split needs two numbers above zero"
        )
        split = new / np.where(old > 0, old, 1)
    elif "split" in layout:
        split = split_ratios(rows, layout["split"])
    if "dividend" in layout:
        dividend = np.nan_to_num(rows.numbers(["dividend"])["dividend"])
    rows.reject(dividend < 0, lambda row: f"dividend {dividend[row]} is negative")
    return Series(stamps.ms, {"split": split, "dividend": dividend, "zoned": stamps.zoned}, rows.origins, rows.zone)


def on_ex_dates(listed: Series, bars: BarTable, source: Series, sessions: Sessions | None) -> Series:
    """Each action at its session's open, or at the day's first bar when trading starts before that."""
    zone, zoned = sessions.zone if sessions else source.zone, listed.values["zoned"]
    local = session_dates(listed.at, sessions) if sessions else to_wall(listed.at, zone)
    dates = np.where(zoned & (listed.at % DAY_MS != 0), local, listed.at) // DAY_MS * DAY_MS
    at = to_utc(dates, zone, skip_forward=True)
    if sessions:
        session = np.searchsorted(sessions.dates, dates)
        known = (session < len(sessions.dates)) & (dates >= sessions.dates[0])
        opens = sessions.opens[np.where(known, session, 0)]
        first_bar = np.append(bars.open_at, np.iinfo(np.int64).max)[np.searchsorted(bars.open_at, at)]
        at = np.where(known, np.minimum(opens, first_bar), at)
    return replace(listed, at=at)


def corporate_actions(
    symbol: str, bars: BarTable, source: Series, listed: list[Series], reading: Reading
) -> list[CorporateAction]:
    """`source` holds the bars' own rows, and `listed` the actions from other tables, already on their ex-dates."""
    parts = [replace(source, at=bars.open_at), *listed]
    splits, dividends = (_gather(parts, kind, bars, reading) for kind in ("split", "dividend"))
    if not splits and not dividends:
        return []
    name, adjusted = reading.name(source.origins[0]), reading.spec.adjusted
    applied = {at: ratio for at, ratio in splits.items() if _split_applies(at, ratio, bars, source, reading)}
    if adjusted is None and dividends:
        auto_adjusted = "yfinance" in source.facts and "adj_close" not in source.facts and not applied
        adjusted = "all" if auto_adjusted else "none"
        verdict = (
            "with no Adj Close column, yfinance's prices were taken to include dividends, so none is paid again."
            if auto_adjusted
            else "prices were taken not to include dividends, so each is paid in cash on its ex-date."
        )
        reading.warn(name, f"{verdict} {_OVERRIDE}")
    paid = {} if adjusted == "all" else dividends
    for at, amount in paid.items():
        if not 0 < amount < (price := bars.close[_bar_after(at, bars) - 1] / applied.get(at, 1.0)):
            raise InputError(
                f"{symbol}: the dividend of {amount:g} on {to_iso(at)[:10]} is not between zero and the price, {price:g}. "
                "Give it for one share, in the prices' currency."
            )
    return [CorporateAction(symbol, at, applied.get(at, 1.0), paid.get(at, 0.0)) for at in sorted({*applied, *paid})]


def _bar_after(at: int, bars: BarTable) -> int:
    return int(np.searchsorted(bars.close_at, at, side="right"))


def _gather(parts: list[Series], kind: str, bars: BarTable, reading: Reading) -> dict[int, float]:
    """The actions between the first bar and the last. One that two tables both give counts once."""
    found: dict[int, tuple[float, int]] = {}
    for part in parts:
        amounts = part.values.get(kind, np.zeros(0))
        rows: Times = np.flatnonzero(amounts)
        for at, amount, origin in zip(*(c[rows].tolist() for c in (part.at, amounts, part.origins)), strict=True):
            if 0 < _bar_after(at, bars) < len(bars):
                known, known_origin = found.setdefault(at, (amount, origin))
                if not math.isclose(known, amount, rel_tol=1e-5):
                    raise InputError(
                        f"{reading.places(known_origin, origin)}: two {kind}s on {to_iso(at)[:10]}, {known:g} and "
                        f"{amount:g}. Remove one, or combine them in one row."
                    )
    return {at: amount for at, (amount, _) in found.items()}


def _split_applies(at: int, ratio: float, bars: BarTable, source: Series, reading: Reading) -> bool:
    row, name, adjusted = _bar_after(at, bars), reading.name(source.origins[0]), reading.spec.adjusted
    jump, expected = math.log(bars.close[row - 1] / bars.open[row]), math.log(ratio)
    is_clear, shows = abs(expected) >= _CLEAR_SPLIT, abs(jump - expected) < abs(jump)
    split = f"the split of {ratio:g} for 1 on {to_iso(at)[:10]}"
    if is_clear and not shows and abs(jump + expected) < abs(expected) / 4:
        raise InputError(
            f"{name}: prices move the opposite way at {split}. Give a split as new shares for each old one."
        )
    if adjusted is not None:
        if is_clear and not shows and adjusted == "none":
            reading.warn(name, f'prices do not jump at {split}, yet it is applied, because market.adjusted is "none".')
        return adjusted == "none"
    applies = shows if is_clear else "yfinance" not in source.facts
    verdict = (
        f"not adjusted for {split}, so it is applied" if applies else f"already adjusted for {split}, so it is left out"
    )
    reading.warn(name, f"prices {'are' if is_clear else 'were taken to be'} {verdict}. {_OVERRIDE}")
    return applies

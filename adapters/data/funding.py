"""Funding rates, as the fraction of notional that longs pay at each settlement."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal

import numpy as np

from backtape.adapters.data.columns.layout import rate_column, require_columns
from backtape.adapters.data.inputs import Input, about, gather, with_bars
from backtape.adapters.data.reading import Reading, count
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series, merge
from backtape.adapters.data.table import as_text
from backtape.engine.market.columns import Floats, Times
from backtape.events.errors import InputError, did_you_mean
from backtape.events.ticks import FundingRate
from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, duration_text

MAX_RATE = 0.1  # venues cap a payment at a few percent
MAX_USUAL_RATE = 0.002  # twenty times the base rate of 0.01%
_EXPONENTS = {"fraction": 0, "percent": -2, "bps": -4}
_ASK = 'set market.funding_unit = "percent", "bps" or "fraction"'


def load_funding(inputs: Iterable[Input], known: Sequence[str] | None, reading: Reading) -> list[FundingRate]:
    """`known` lists the symbols that have bars, or is None to keep the files' own."""
    gathered = gather(inputs, _read_funding)
    parts: dict[str, list[Series]] = {}
    owners = {s: s if known is None else with_bars(s, known, alone=len(gathered) == 1) for s in gathered}
    for symbol, found in gathered.items():
        name = reading.name(found[0].origins[0])
        if owner := owners[symbol]:
            parts.setdefault(owner, []).extend(found)
        elif set(known or ()) <= set(owners.values()):  # so it cannot be a misspelling of one that lacks funding
            reading.warn(about(name, symbol), "the funding of a symbol without bars was left out.")
        else:
            raise InputError(
                f"{name}: there is funding for {symbol!r}, which has no bars. {did_you_mean(symbol, known or ())} "
                'List each file under its symbol: funding = { SYMBOL = "file" }.'
            )
    rates = [rate for symbol, found in parts.items() for rate in _payments(symbol, found, reading)]
    return sorted(rates, key=lambda rate: (rate.at // SECOND_MS, rate.symbol))


def _payments(symbol: str, parts: list[Series], reading: Reading) -> list[FundingRate]:
    # Venues stamp a payment a few milliseconds late, and two downloads of it need not agree on how many.
    floored = [
        replace(part, at=part.at // SECOND_MS * SECOND_MS, values={**part.values, "exact_at": part.at})
        for part in parts
    ]
    series = merge(floored, f"{symbol} funding rates", reading)
    if len(gaps := funding_gaps(series.at)):
        origin = series.origins[gaps[0]]
        reading.warn(
            about(reading.name(origin), symbol),
            f"{count(len(gaps), 'gap')} in the funding, first after {reading.line(origin)}. "
            "Missing payments are not charged.",
        )
    if doubt := _doubt_schedule(series.at, series.values["rate"]):
        reading.warn(
            about(reading.name(series.origins[0]), symbol),
            f"{doubt}. Every row is charged as a payment, so keep only the rows at which funding was settled.",
        )
    stamps, rates = series.values["exact_at"].tolist(), series.values["rate"].tolist()
    return [FundingRate(symbol, at, rate) for at, rate in zip(stamps, rates, strict=True)]


def funding_gaps(at: Times) -> Times:
    """Steps much longer than those on both sides, or than a day. A lasting change of interval is not a gap."""
    steps = np.diff(at)
    if len(steps) < 2:
        return np.flatnonzero(steps > DAY_MS * 1.5)
    padded = np.concatenate([steps[1:2], steps, steps[-2:-1]])
    return np.flatnonzero((steps > 1.5 * np.maximum(padded[:-2], padded[2:])) | (steps > DAY_MS * 1.5))


def _doubt_schedule(at: Times, rates: Floats) -> str | None:
    """Tickers and resampled frames repeat the current rate between payments."""
    if len(at) < 10:
        return None
    step = int(np.median(np.diff(at)))
    changes = at[1:][(rates[1:] != rates[:-1]) & (rates[1:] != 0) & (rates[:-1] != 0)]
    if len(changes) >= 5 and step < 3 * HOUR_MS and not (np.diff((changes + MINUTE_MS) // HOUR_MS) % 4).any():
        return f"rates are {duration_text(step)} apart but change only every 4 or 8 hours, as if copied forward"
    if step < 30 * MINUTE_MS and 2 * np.count_nonzero(rates) > len(rates):
        return f"rates are {duration_text(step)} apart, so they may be quotes of the coming rate"
    return None


def _read_funding(rows: Rows) -> Series:
    table, layout = rows.table, rows.layout
    column = rate_column(table, layout)
    if column is not None or "value" in layout:
        layout["rate"] = layout["value"] if column is None else column
    require_columns(table, layout, ("time", "rate"), "funding")
    stamps = rows.stamps("time", ("rate",))
    rates = rows.numbers(["rate"], percent=True)["rate"]
    if "close" in layout and layout["rate"] != layout.get("open"):  # a column beside bars is blank between payments
        rows.drop(np.isnan(rates))
    rows.reject(np.isnan(rates), lambda _: "the rate is missing")
    unit = _stated_unit(rows)
    if exponent := _EXPONENTS[unit or "fraction"]:  # in decimal, so that 0.01% is exactly 0.0001
        rates = np.array([float(Decimal(repr(rate)).scaleb(exponent)) for rate in rates.tolist()])
    if unit is None:
        _doubt_unit(rows, np.abs(rates[rows.kept]))
    rows.reject(
        np.abs(rates) > MAX_RATE,
        lambda row: f"a funding rate of {rates[row]:g} is {rates[row]:.0%} in one payment, which no venue charges",
        f"Fix the row, {_ASK}",
    )
    return Series(rows.in_utc(stamps), {"rate": rates + 0.0}, rows.origins, rows.zone)


def _stated_unit(rows: Rows) -> str | None:
    table, column = rows.table, rows.layout["rate"]
    name = table.header[column].lower() if table.header else ""
    if re.search(r"annual|\bapr\b|\bapy\b", name):
        raise InputError(f"{table.name}: {table.label(column)} is a yearly rate. Give the rate of each payment.")
    if any(text.endswith("%") for text in as_text(table.columns[column].slice(0, 100)).to_pylist()):
        return "fraction"  # the sign has been applied already
    if re.search(r"%|pct|percent", name):
        return "percent"
    return next((unit for unit in ("bps", "fraction") if unit in name), rows.reading.spec.funding_unit)


def _doubt_unit(rows: Rows, sizes: Floats) -> None:
    if len(sizes) and (usual := float(np.median(sizes))) > MAX_USUAL_RATE:
        doubt = f"the usual rate is {usual:g}, or {usual:.2%} a payment, so the rates may be percentages"
        if len(sizes) >= 20:
            raise InputError(f"{rows.table.name}: {doubt}. To settle it, {_ASK}.")
        rows.reading.warn(rows.table.name, f"{doubt}. They were read as fractions; if they are not, {_ASK}.")

"""Funding rates, as the fraction of notional that longs pay at each settlement."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal

import numpy as np

from backtape.adapters.data.cells.meanings import plain_name
from backtape.adapters.data.columns.layout import rate_column, require_columns
from backtape.adapters.data.inputs import Input, about, gather, under_traded_symbols
from backtape.adapters.data.reading import Reading, count
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series, merge
from backtape.adapters.data.table import as_text, distinct
from backtape.engine.market.columns import Floats, Times
from backtape.events.errors import InputError
from backtape.events.ticks import FundingRate
from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, duration_text

MAX_RATE = 0.1  # venues cap a payment at a few percent
MAX_USUAL_RATE = 0.002  # twenty times the base rate of 0.01%
_EXPONENTS = {"fraction": 0, "percent": -2, "bps": -4}
_ASK = 'set market.funding_unit = "percent", "bps" or "fraction"'


def load_funding(inputs: Iterable[Input], known: Sequence[str] | None, reading: Reading) -> list[FundingRate]:
    """`known` lists the symbols that have bars, or is None to keep the files' own."""
    gathered = gather(inputs, _read_funding)
    parts = gathered if known is None else under_traded_symbols(gathered, known, "funding", reading)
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
    rates = _signed(rows, rates)
    unit = _stated_unit(rows)
    if exponent := _EXPONENTS[unit or "fraction"]:  # in decimal, so that 0.01% is exactly 0.0001
        rates = np.array([float(Decimal(repr(rate)).scaleb(exponent)) for rate in rates.tolist()])
    if unit is None:
        _doubt_unit(rows, np.abs(rates[rows.kept]), stamps.ms[rows.kept])
    rows.reject(
        np.abs(rates) > MAX_RATE,
        lambda row: f"a funding rate of {rates[row]:g} is {rates[row]:.0%} in one payment, which no venue charges",
        f"Fix the row, {_ASK}",
    )
    return Series(rows.in_utc(stamps), {"rate": rates + 0.0}, rows.origins, rows.zone)


def _signed(rows: Rows, rates: Floats) -> Floats:
    """Some venues give a rate's size, and in another column the side that pays it."""
    table, column = rows.table, rows.layout.get("direction")
    if column is None:
        return rates
    texts, which = distinct(as_text(table.columns[column]))
    receives = re.search("receiv|paidto|payee", plain_name(table.header[column] if table.header else ""))
    signs = np.array([_sign_of(text) for text in texts])[which] * (-1 if receives else 1)
    if not signs[rows.kept].any() or (rates[rows.kept] < 0).any():  # it is no direction, or the rates have their signs
        return rates
    rows.reject((signs == 0) & (rates != 0), lambda row: f"{table.cell(column, row)} is neither long nor short")
    if (negative := (signs < 0) & (rates > 0) & rows.kept).any():
        rows.reading.warn(
            table.name,
            f"{table.label(column)} was read as the side that {'receives' if receives else 'pays'}, which makes "
            f"{count(int(negative.sum()), 'rate')} negative, first at {table.locate(int(negative.argmax()))}. "
            "If it means something else, remove that column.",
        )
    return np.where(negative, -rates, rates)


def _sign_of(text: str) -> int:
    """The side that is named first pays, as in "shorts pay longs"."""
    match = re.search(r"(long|pos|^\+|^1$|^l$)|short|neg|^-1?$|^s$", text.lower())
    return 0 if match is None else (1 if match[1] else -1) * (-1 if "receiv" in text.lower() else 1)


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


def _doubt_unit(rows: Rows, sizes: Floats, at: Times) -> None:
    if not len(sizes):
        return
    usual, times = float(np.median(sizes)), np.unique(at)
    is_hourly = len(times) > 1 and abs(np.median(np.diff(times)) - HOUR_MS) < MINUTE_MS
    if usual > MAX_USUAL_RATE / (4 if is_hourly else 1):
        doubt = f"the usual rate is {usual:g}, or {usual:.2%} a payment, so the rates may be percentages"
        if len(sizes) >= 20 and usual > MAX_USUAL_RATE:
            raise InputError(f"{rows.table.name}: {doubt}. To settle it, {_ASK}.")
        rows.reading.warn(rows.table.name, f"{doubt}. They were read as fractions; if they are not, {_ASK}.")

"""Funding rates, as the fraction of notional that longs pay at each settlement."""

import re
from decimal import Decimal

import numpy as np

from backtape.adapters.data.layout import rate_column, require_columns
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series
from backtape.adapters.data.table import as_text
from backtape.engine.market_data import Floats
from backtape.events.errors import InputError

MAX_RATE = 0.1  # venues cap a payment at a few percent
MAX_USUAL_RATE = 0.002  # twenty times the base rate of 0.01%
_EXPONENTS = {"fraction": 0, "percent": -2, "bps": -4}
_ASK = 'set market.funding_unit = "percent", "bps" or "fraction" (--funding-unit)'


def read_funding(rows: Rows) -> Series:
    table, layout = rows.table, rows.layout
    column = rate_column(table, layout)
    if column is not None or "value" in layout:
        layout["rate"] = layout["value"] if column is None else column
    require_columns(table, layout, ("time", "rate"), "funding")
    stamps = rows.stamps("time", ("rate",))
    rates = rows.numbers(["rate"], percent=True)["rate"]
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
    return "bps" if "bps" in name else rows.reading.spec.funding_unit


def _doubt_unit(rows: Rows, sizes: Floats) -> None:
    if len(sizes) and (usual := float(np.median(sizes))) > MAX_USUAL_RATE:
        doubt = f"the usual rate is {usual:g}, or {usual:.2%} a payment, so the rates may be percentages"
        if len(sizes) >= 20:
            raise InputError(f"{rows.table.name}: {doubt}. To settle it, {_ASK}.")
        rows.reading.warn(rows.table.name, f"{doubt}. They were read as fractions; if they are not, {_ASK}.")

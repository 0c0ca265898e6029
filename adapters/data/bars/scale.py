"""Prices that are stored in another unit, such as pence or ten-thousandths of a dollar."""

import math
import re

import numpy as np

from backtape.adapters.data.cells.meanings import PRICES
from backtape.adapters.data.rows import Rows
from backtape.engine.market.columns import Floats
from backtape.events.config import ROUND_THE_CLOCK

_MONEY = (*PRICES, "dividend", "prev_close", "adj_close")
_SMALL_CURRENCY = re.compile(r"XKRX|XIDX|XTKS|JPX|XBOG|XSGO|XBUD|XBUE|KRW|JPY|IDR|VND|IRR|IRT|COP|CLP|ARS|NGN|TRY|INR")


def scale_prices(rows: Rows, values: dict[str, Floats]) -> None:
    scale = rows.reading.spec.price_scale or _unstated_scale(rows, values)
    if scale == 1:
        return
    divisor = round(1 / scale) if scale < 1 else 0
    for key in values.keys() & _MONEY:  # dividing gives 122.15 where multiplying gives 122.15000000000002
        values[key] = values[key] / divisor if math.isclose(divisor * scale, 1) else values[key] * scale


def _unstated_scale(rows: Rows, values: dict[str, Floats]) -> float:
    table, calendar = rows.table, rows.reading.spec.calendar
    least = 1e6 if calendar == ROUND_THE_CLOCK or "ts_event" in table.header else 1e5
    head = np.array([values[price][:1_000][rows.kept[:1_000]] for price in PRICES if price in values])
    head = head[np.isfinite(head)]
    if not len(head) or np.median(head) < least or (head != np.round(head)).any():
        return 1
    if "ts_event" in table.header:
        rows.reading.warn(table.name, "prices are whole numbers beside ts_event, so they were read as billionths.")
        return 1e-9
    symbol = table.cell(rows.layout["symbol"], 0) if "symbol" in rows.layout else table.facts.get("symbol", "")
    if not _SMALL_CURRENCY.search(f"{calendar} {table.name} {symbol}".upper()):
        rows.reading.warn(
            table.name,
            f"prices are whole numbers above {least:,.0f}, as if they counted fractions of a unit. If they are "
            "ten-thousandths, set market.price_scale = 0.0001; if they are right, set it to 1.",
        )
    return 1

"""A table's rows as bars with sound prices. `spans.py` then decides when each opens and closes."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtape.adapters.data.bars.actions import split_ratios
from backtape.adapters.data.cells.file_names import interval_in
from backtape.adapters.data.cells.meanings import PRICES, plain_name
from backtape.adapters.data.cells.samples import SAMPLE_ROWS, first_texts
from backtape.adapters.data.cells.stamps import read_stamps
from backtape.adapters.data.cells.zones import NO_TIME
from backtape.adapters.data.columns.layout import require_columns
from backtape.adapters.data.reading import count
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series
from backtape.adapters.data.table import as_text, distinct
from backtape.engine.market.columns import Floats

MAX_PRICE = 1e15
MIN_PRICE = 1e-15
_GROUPED = re.compile(r"[1-9]\d{0,2}(\.\d{3})?")
_ROUNDING = 1e-9  # adjusted prices can stray outside their range in the last digits


def read_bars(rows: Rows) -> Series:
    table, layout = rows.table, rows.layout
    time = "close_time" if "close_time" in layout and "time" not in layout else "time"
    require_columns(table, layout, (time, *PRICES), "bars")
    stamps = rows.stamps(time, PRICES)
    values: dict[str, NDArray[Any]] = rows.numbers([*PRICES, "volume", "dividend"])
    _doubt_points(rows)
    _drop_unfinished(rows)
    _undo_fixed_point(rows, values)
    _check_prices(rows, values)
    values["volume"] = _volumes(rows, values.get("volume"))
    if "dividend" in values:
        values["dividend"] = np.nan_to_num(values["dividend"])
    if "split" in layout and plain_name(table.header[layout["split"]]) != "ratio":
        values["split"] = split_ratios(rows, layout["split"])
    at = rows.in_utc(stamps, exchange_hours=True)
    if time == "time" and "close_time" in layout:
        ends = read_stamps(table, layout["close_time"], None, rows.reading)
        if not ends.dated.all() and (ends.zoned == stamps.zoned).all():
            closes = rows.in_utc(ends, exchange_hours=True)
            values["close_at"] = np.where(closes == NO_TIME, 0, closes)
    facts = _facts(rows)
    if time == "close_time":
        facts["stamp"] = "close"
    elif table.header and re.search("open|start|begin", plain_name(table.header[layout["time"]])):
        facts["named_open"] = "yes"
    if stamps.dated[rows.kept].all():
        facts["dated"] = "yes"
    return Series(at, values, rows.origins, rows.zone, facts)


def _facts(rows: Rows) -> dict[str, str]:
    table, layout, facts = rows.table, rows.layout, {}
    stated = table.facts.get("interval", "")
    if "interval" in layout and len(table):
        stated = as_text(table.columns[layout["interval"]].slice(0, 1))[0].as_py()
    if interval := interval_in(stated) or interval_in(table.facts.get("file", "")):
        facts["interval"] = interval
    if "adj_close" in layout:
        facts["adj_close"] = "yes"
    if table.facts.get("layout") == "wide" or "stocksplits" in map(plain_name, table.header):
        facts["yfinance"] = "yes"
    return facts


def _doubt_points(rows: Rows) -> None:
    """Spreadsheets that separate cells with semicolons mostly write a thousand as 1.000."""
    if rows.table.facts.get("separator") == ";" and rows.reading.spec.decimal is None:
        texts = [text for price in PRICES for text in first_texts(rows.table, rows.layout[price], SAMPLE_ROWS)]
        if any("." in text for text in texts) and all(map(_GROUPED.fullmatch, texts)):
            rows.reading.warn(
                rows.table.name,
                'points in prices were read as decimal points. If they group thousands, set market.decimal = ",".',
            )


def _drop_unfinished(rows: Rows) -> None:
    if "finished" in rows.layout:
        flags, which = distinct(as_text(rows.table.columns[rows.layout["finished"]]))
        rows.drop(np.array([flag.lower() in ("0", "false") for flag in flags], dtype=bool)[which], "marked unfinished")


def _undo_fixed_point(rows: Rows, values: dict[str, Floats]) -> None:
    """Beside `ts_event`, whole prices in the millions are billionths."""
    close = values["close"][rows.kept] if "ts_event" in rows.table.header else None
    if close is not None and len(close) and ((close >= 1e6) & (close == np.round(close))).all():
        values.update({price: values[price] / 1e9 for price in PRICES})
        rows.reading.warn(rows.table.name, "prices are whole numbers beside ts_event, so they were read as billionths.")


def _check_prices(rows: Rows, values: dict[str, Floats]) -> None:
    first, high, low, last = (values[price] for price in PRICES)
    sound = (low <= first) & (first <= high) & (low <= last) & (last <= high) & (low >= MIN_PRICE) & (high <= MAX_PRICE)
    if (sound | ~rows.kept).all():
        return
    blank = {price: np.isnan(values[price]) for price in PRICES}
    rows.drop(np.all(list(blank.values()), axis=0), "with a time and no prices")
    for price in PRICES:
        _check_price(rows, price, values[price])
    rows.reject(high < low * (1 - _ROUNDING), lambda row: f"high {high[row]} is below low {low[row]}")
    for price in ("open", "close"):
        _check_within(rows, price, values[price], low, high)
    values["high"] = np.maximum.reduce([first, high, low, last])
    values["low"] = np.minimum.reduce([first, high, low, last])


def _check_price(rows: Rows, name: str, prices: Floats) -> None:
    rows.reject(np.isnan(prices), lambda _: f"{name} is missing")
    rows.reject(prices <= 0, lambda row: f"{name} {prices[row]} is not above zero")
    rows.reject(
        (prices < MIN_PRICE) | (prices > MAX_PRICE), lambda row: f"{name} {prices[row]} is not a possible price"
    )


def _check_within(rows: Rows, name: str, prices: Floats, low: Floats, high: Floats) -> None:
    rows.reject(prices > high * (1 + _ROUNDING), lambda row: f"{name} {prices[row]} is above high {high[row]}")
    rows.reject(prices < low * (1 - _ROUNDING), lambda row: f"{name} {prices[row]} is below low {low[row]}")


def _volumes(rows: Rows, volume: Floats | None) -> Floats:
    if volume is None:
        rows.reading.warn(rows.table.name, "found no volume column, so volume is 0. To name one, set market.columns.")
        return np.zeros(len(rows.table))
    if (volume >= 0).all():
        return volume
    if (volume[rows.kept] == -1).all():  # how brokers mark quotes, which have none
        rows.reading.warn(rows.table.name, "every volume is -1, which was read as 0.")
        return np.zeros(len(volume))
    rows.reject(volume < 0, lambda row: f"volume {volume[row]} is negative")
    if blanks := int((np.isnan(volume) & rows.kept).sum()):
        rows.reading.warn(rows.table.name, f"a blank volume was read as 0 in {count(blanks, 'row')}.")
    return np.nan_to_num(volume)

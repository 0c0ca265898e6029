"""A table's rows as bars with sound prices. `spans.py` then decides when each opens and closes."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtape.adapters.data.bars.actions import cash_paid, split_ratios
from backtape.adapters.data.bars.scale import scale_prices
from backtape.adapters.data.bars.trades import holds_trades
from backtape.adapters.data.cells.file_names import interval_in
from backtape.adapters.data.cells.meanings import PRICES, plain_name
from backtape.adapters.data.cells.numbers import read_numbers
from backtape.adapters.data.cells.samples import SAMPLE_ROWS, first_texts, numeric_columns
from backtape.adapters.data.cells.stamps import read_stamps
from backtape.adapters.data.cells.zones import NO_TIME
from backtape.adapters.data.columns.headerless import hold_bars
from backtape.adapters.data.columns.layout import require_columns
from backtape.adapters.data.columns.volumes import up_and_down
from backtape.adapters.data.reading import count
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series
from backtape.adapters.data.table import as_text, distinct
from backtape.engine.market.columns import Floats
from backtape.events.errors import InputError

MAX_PRICE = 1e15
MIN_PRICE = 1e-15
_GROUPED = re.compile(r"[1-9]\d{0,2}(\.\d{3})?")
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)? ?(Z|[-+]\d\d:?\d\d)$")
_PACKED_TIME = re.compile(r"'\d{8} \d{6}'")
_ROUNDING = 1e-9  # adjusted prices can stray outside their range in the last digits


def read_marks(rows: Rows) -> Series:
    return read_bars(rows, is_traded=False)


def read_bars(rows: Rows, *, is_traded: bool = True) -> Series:
    """A table with one price a row gives flat bars, or trades, which `trades.py` makes into bars."""
    table, layout = rows.table, rows.layout
    time = "close_time" if "close_time" in layout and "time" not in layout else "time"
    prices = ("close",) if _has_one_price(rows) else PRICES
    require_columns(table, layout, (time, *prices), "bars")
    stamps = rows.stamps(time, prices)
    is_trades = prices != PRICES and holds_trades(rows, stamps.ms)
    if is_trades and "volume" not in layout and (size := _size_column(rows)) is not None:
        layout["volume"] = size
    values: dict[str, NDArray[Any]] = rows.numbers([*prices, "volume"])
    if "layout" in table.facts and np.isnan([values[price] for price in prices]).all():
        rows.drop(rows.kept)  # a ticker that the vendor did not know
        return Series(stamps.ms, values, rows.origins, rows.zone)
    _doubt_points(rows, prices)
    _drop_unfinished(rows)
    if layout.keys() & {"dividend", "capital_gain"}:
        values["dividend"] = cash_paid(rows)
    if not is_trades:
        values |= _clues_to_actions(rows)
    scale_prices(rows, values)
    values |= {price: values["close"] for price in PRICES if price not in prices}
    _check_prices(rows, values)
    if prices != PRICES and not is_trades:
        rows.reading.warn(
            table.name,
            "has closes only, with no opens, highs or lows. Each bar is flat at its close, so an order fills at the "
            "next close, and stops and limits see only closes.",
        )
        if unread := [
            table.label(i) for i, name in enumerate(table.header) if plain_name(name) and i not in layout.values()
        ]:
            rows.reading.warn(table.name, f"beside the closes, these columns were not read: {', '.join(unread[:8])}.")
    if is_trades and "volume" in values:
        values["volume"] = np.abs(values["volume"])  # some venues write a sale as a negative amount
    needs_volume = is_traded and ("volume" in values or prices == PRICES or is_trades)
    values["volume"] = _volumes(rows, values.get("volume")) if needs_volume else np.zeros(len(table))
    if "split" in layout and plain_name(table.header[layout["split"]]) != "ratio":
        values["split"] = split_ratios(rows, layout["split"])
    at = rows.in_utc(stamps, exchange_hours=True)
    if time == "time" and "close_time" in layout:
        ends = read_stamps(table, layout["close_time"], None, rows.reading)
        if not ends.dated.all() and (ends.zoned == stamps.zoned).all():
            closes = rows.in_utc(ends, exchange_hours=True)
            values["close_at"] = np.where(closes == NO_TIME, 0, closes)
    facts = _facts(rows, layout[time])
    if is_trades:
        facts["trades"] = "by names" if table.header else "by values"
    if not table.header and not stamps.zoned.any() and _PACKED_TIME.fullmatch(table.cell(layout[time], 0)):
        facts["stamp_doubt"] = "times in this form may be closes, as NinjaTrader's are"
    if time == "close_time":
        facts["stamp"] = "close"
    elif table.header and re.search("open|start|begin", plain_name(table.header[layout["time"]])):
        facts["named_open"] = "yes"
    if stamps.dated[rows.kept].all():
        facts["dated"] = "yes"
    return Series(at, values, rows.origins, rows.zone, facts)


def _has_one_price(rows: Rows) -> bool:
    """Not when the other prices may be there under names that are not known."""
    table, layout = rows.table, rows.layout
    if "close" not in layout or layout.keys() & {"open", "high", "low", "title"}:
        return False
    others = [
        index
        for index in range(min(len(table.columns), 32))
        if index == layout["close"] or index not in layout.values()
    ]
    numbers = numeric_columns(table, others, rows.reading.spec.decimal)
    may_be_ticker = len(numbers) > 1 and bool(table.header) and table.header[layout["close"]] in ("C", "P")
    return not may_be_ticker and not hold_bars(list(numbers.values()))


def _size_column(rows: Rows) -> int | None:
    names = [plain_name(name) for name in rows.table.header]
    return next((names.index(name) for name in ("size", "amount", "sz", "q") if name in names), None)


def _clues_to_actions(rows: Rows) -> dict[str, Floats]:
    """Nothing trades at these, so a cell that cannot be read is no bad row."""
    clues = {key: rows.layout[key] for key in ("prev_close", "adj_close", "adj_factor") if key in rows.layout}
    if not clues:
        return {}
    with suppress(InputError):
        _, *read = read_numbers(rows.table, [rows.layout["close"], *clues.values()], rows.reading.spec.decimal)
        return dict(zip(clues, read, strict=True))
    return {}


def _facts(rows: Rows, time: int) -> dict[str, str]:
    table, layout, facts = rows.table, rows.layout, {}
    if all(map(_MIDNIGHT.search, first_texts(table, time, 3))):
        facts["midnights"] = "yes"
    if up_and_down(table):
        facts["stamp_doubt"] = "times beside Up and Down columns may be closes, as TradeStation's are"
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


def _doubt_points(rows: Rows, prices: tuple[str, ...]) -> None:
    """Spreadsheets that separate cells with semicolons mostly write a thousand as 1.000."""
    if rows.table.facts.get("separator") == ";" and rows.reading.spec.decimal is None:
        texts = [text for price in prices for text in first_texts(rows.table, rows.layout[price], SAMPLE_ROWS)]
        if any("." in text for text in texts) and all(map(_GROUPED.fullmatch, texts)):
            rows.reading.warn(
                rows.table.name,
                'points in prices were read as decimal points. If they group thousands, set market.decimal = ",".',
            )


def _drop_unfinished(rows: Rows) -> None:
    if "finished" in rows.layout:
        flags, which = distinct(as_text(rows.table.columns[rows.layout["finished"]]))
        rows.drop(np.array([flag.lower() in ("0", "false") for flag in flags], dtype=bool)[which], "marked unfinished")


def _check_prices(rows: Rows, values: dict[str, Floats]) -> None:
    first, high, low, last = (values[price] for price in PRICES)
    sound = (low <= first) & (first <= high) & (low <= last) & (last <= high) & (low >= MIN_PRICE) & (high <= MAX_PRICE)
    if (sound | ~rows.kept).all():
        return
    blank = {price: np.isnan(values[price]) for price in PRICES}
    rows.drop(np.all(list(blank.values()), axis=0), "with a time and no prices")
    for price in ("close",) if first is last else PRICES:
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
    if volume is None and (sides := up_and_down(rows.table)):
        up, down = read_numbers(rows.table, sides, rows.reading.spec.decimal)
        volume = up + down
    if volume is None:
        rows.reading.warn(rows.table.name, "found no volume column, so volume is 0. To name one, set market.columns.")
        return np.zeros(len(rows.table))
    if (volume >= 0).all():
        return volume
    if rows.kept.any() and (volume[rows.kept] == -1).all():  # how brokers mark quotes, which have none
        rows.reading.warn(rows.table.name, "every volume is -1, which was read as 0.")
        return np.zeros(len(volume))
    rows.reject(volume < 0, lambda row: f"volume {volume[row]} is negative")
    if blanks := int((np.isnan(volume) & rows.kept).sum()):
        rows.reading.warn(rows.table.name, f"a blank volume was read as 0 in {count(blanks, 'row')}.")
    return np.nan_to_num(volume)

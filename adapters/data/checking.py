"""Reading one source as a run would, and describing the result."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, TypeVar, cast

import numpy as np
from msgspec.structs import replace

from backtape.adapters.data.bars.actions import read_actions
from backtape.adapters.data.bars.adjustments import load_actions
from backtape.adapters.data.bars.instruments import Instrument, load_bars
from backtape.adapters.data.cells.meanings import PRICES
from backtape.adapters.data.checks import DataCheck, Kind
from backtape.adapters.data.funding import funding_gaps, load_funding
from backtape.adapters.data.inputs import Input, gather, read_inputs
from backtape.adapters.data.market import finish_reading, start_reading
from backtape.adapters.data.news import load_news
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.sources import sources_in
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec
from backtape.events.times import to_iso

T = TypeVar("T")
Row = dict[str, str | float]

_END_ROWS = 3
_USED = {
    "bars": (
        "symbol",
        "time",
        "clock",
        "close_time",
        *PRICES,
        "volume",
        "split",
        "dividend",
        "capital_gain",
        "finished",
    ),
    "funding": ("symbol", "time", "clock", "rate", "direction"),
    "news": ("time", "clock", "title", "source", "tickers", "symbol", "summary"),
    "actions": ("symbol", "time", "split", "new_shares", "old_shares", "dividend", "capital_gain", "action", "value"),
}


def check_source(source: object, kind: Kind | None, options: MarketSpec) -> DataCheck:
    reading = start_reading(options)
    inputs = read_inputs(sources_in(source, "source"), kind, reading)
    first = next(inputs, None)
    if first is None:
        raise InputError("There is no data to check. Name a file, a glob or a DataFrame.")
    describe = {"bars": _bars, "funding": _funding, "news": _news, "actions": _actions}[first.kind]
    check = describe(chain([first], inputs), reading)
    return replace(check, columns=_columns(first.rows, first.kind), warnings=tuple(finish_reading(reading)))


def _columns(rows: Rows, kind: str) -> dict[str, str | int]:
    header = list(rows.table.header)
    used = {meaning: rows.layout[meaning] for meaning in _USED[kind] if meaning in rows.layout}
    return {
        meaning: header[index] if header and header[index] and header.count(header[index]) == 1 else index + 1
        for meaning, index in used.items()
    }


def _ends(items: Sequence[T]) -> list[T]:
    return [*items[:_END_ROWS], *items[max(_END_ROWS, len(items) - _END_ROWS) :]]


def _summary(kind: str, rows: int, symbols: Iterable[str], preview: list[Row], **more: Any) -> DataCheck:
    times = [str(row.get("open_time") or row["time"]) for row in preview]
    return DataCheck(
        kind=cast(Kind, kind),
        rows=rows,
        symbols=tuple(sorted(set(symbols))),
        first_open=times[0] if times else None,
        last_open=times[-1] if times else None,
        columns={},
        preview=tuple(preview),
        **more,
    )


def _bars(inputs: Iterable[Input], reading: Reading) -> DataCheck:
    instruments, sessions = load_bars(inputs, reading)
    load_actions((), instruments, sessions, reading)  # for what it says of splits and dividends
    ends = [(int(own.bars.open_at[i]), s, i) for s, own in instruments.items() for i in _ends(range(len(own.bars)))]
    preview = [_bar(symbol, instruments[symbol], index) for _, symbol, index in _ends(sorted(ends))]
    first = next(iter(instruments.values()))
    return _summary(
        "bars",
        sum(len(own.bars) for own in instruments.values()),
        instruments,
        preview,
        first_close=preview[0]["close"],
        last_close=preview[-1]["close"],
        interval=", ".join(dict.fromkeys(str(own.length) for own in instruments.values())),
        stamp=first.series.facts["stamp"],
        gaps=sum(len(own.gaps) for own in instruments.values()),
    )


def _bar(symbol: str, own: Instrument, index: int) -> Row:
    open_at, close_at, *numbers = (column[index].item() for column in own.bars.columns())
    times = {"symbol": symbol, "open_time": to_iso(open_at), "close_time": to_iso(close_at)}
    return {**times, **dict(zip((*PRICES, "volume"), numbers, strict=True))}


def _funding(inputs: Iterable[Input], reading: Reading) -> DataCheck:
    rates = load_funding(inputs, None, reading)
    times: dict[str, list[int]] = {}
    for rate in rates:
        times.setdefault(rate.symbol, []).append(rate.at)
    preview: list[Row] = [{"symbol": one.symbol, "time": to_iso(one.at), "rate": one.rate} for one in _ends(rates)]
    gaps = sum(len(funding_gaps(np.array(own))) for own in times.values())
    return _summary("funding", len(rates), times, preview, gaps=gaps)


def _news(inputs: Iterable[Input], reading: Reading) -> DataCheck:
    news = load_news(inputs, reading)
    preview: list[Row] = [
        {"time": to_iso(one.published_at), "symbols": " ".join(one.symbols), "source": one.source, "title": one.title}
        for one in _ends(news)
    ]
    return _summary("news", len(news), (symbol for one in news for symbol in one.symbols), preview)


def _actions(inputs: Iterable[Input], reading: Reading) -> DataCheck:
    found = sorted(
        (at, symbol, split or 1.0, dividend)
        for symbol, parts in gather(inputs, read_actions).items()
        for part in parts
        for at, split, dividend in zip(
            *(c.tolist() for c in (part.at, part.values["split"], part.values["dividend"])), strict=True
        )
        if split or dividend
    )
    preview: list[Row] = [
        {"symbol": symbol, "time": to_iso(at), "split": split, "dividend": dividend}
        for at, symbol, split, dividend in _ends(found)
    ]
    return _summary("actions", len(found), (symbol for _, symbol, _, _ in found), preview)

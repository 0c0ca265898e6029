"""The context's calls for history as arrays and frames, and for dated tables. Each returns a copy."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, overload

import numpy as np

from backtape.engine.market.columns import Floats, Times
from backtape.engine.market.series import Rows
from backtape.engine.market.view import MarketView
from backtape.events.errors import InputError, did_you_mean
from backtape.events.rules import require_later_format
from backtape.events.ticks import TableRow
from backtape.events.times import to_datetime

FIELDS = ("open", "high", "low", "close", "volume")
FrameOf = Callable[[Times, Sequence[str], Floats], Any]  # close times, names, and a row of values for each name


class MarketCalls:
    _view: MarketView
    _frame_of: FrameOf | None = None  # the engine may not import pandas

    def history(self, symbol: str | int | None = None, n: int = 100, interval: str | None = None) -> Any:
        """The latest `n` closed bars as a DataFrame, indexed by close time in UTC."""
        symbol, rows = self._latest_rows("ctx.history", symbol, n, interval)
        frame = self._frame(rows["close_at"].copy(), FIELDS, np.array([rows[field] for field in FIELDS]))
        frame.attrs["symbol"] = symbol
        return frame

    def array(self, field: str, symbol: str | int | None = None, n: int = 100, interval: str | None = None) -> Floats:
        """One field of the latest `n` closed bars, oldest first, as TA-Lib takes it."""
        _, rows = self._latest_rows("ctx.array", symbol, n, interval)
        return np.array(rows[_checked_field(field)])

    def panel(self, field: str, n: int = 100, interval: str | None = None) -> Any:
        """One field at the latest `n` close times, with a column for each symbol. A missing bar is NaN."""
        symbols = self._view.market.symbols
        own = [self._latest_rows("ctx.panel", symbol, n, interval)[1] for symbol in symbols]
        _checked_field(field)
        close_at = np.unique(np.concatenate([rows["close_at"] for rows in own]))
        close_at = close_at[max(len(close_at) - n, 0) :].copy()
        values = np.full((len(symbols), len(close_at)), np.nan)
        for column, rows in zip(values, own, strict=True):
            shown = rows[rows["close_at"].searchsorted(close_at[0]) :] if len(rows) else rows
            column[close_at.searchsorted(shown["close_at"])] = shown[field]
        return self._frame(close_at, symbols, values)

    @overload
    def data(self, name: str, symbol: str | None = None) -> dict[str, Any] | None: ...
    @overload
    def data(self, name: str, symbol: str | None = None, *, n: int) -> list[dict[str, Any]]: ...
    @overload
    def data(self, name: str, symbol: str | None, n: int) -> list[dict[str, Any]]: ...
    def data(self, name: str, symbol: str | None = None, n: int | None = None) -> Any:
        """The latest known row of `[market.data.NAME]`, or None. With `n`, a list of the latest, oldest first."""
        view = self._view
        require_later_format(view.market.format, "ctx.data")
        rows = view.tables.latest(name, None if symbol is None else view.named(symbol), 1 if n is None else _count(n))
        if n is None:
            return _as_dict(rows[0]) if rows else None
        return list(map(_as_dict, rows))

    def _frame(self, close_at: Times, names: Sequence[str], values: Floats) -> Any:
        assert self._frame_of is not None, "whoever supplies an agent's code supplies this"
        return self._frame_of(close_at, names, values)

    def _latest_rows(self, call: str, symbol: str | int | None, n: int, interval: str | None) -> tuple[str, Rows]:
        view = self._view
        require_later_format(view.market.format, call)
        if not (symbol is None or isinstance(symbol, str)):
            if isinstance(n, str):
                raise TypeError(f"name the interval: {call}(..., interval={n!r})")
            return self._latest_rows(call, None, symbol, interval)
        symbol = view.named(symbol)
        return symbol, view.bars(symbol, interval).rows(_count(n))


def _count(n: int) -> int:
    if not isinstance(n, Integral) or n < 0:
        raise ValueError(f"n must be a whole number, zero or more, not {n!r}")
    return int(n)


def _checked_field(field: str) -> str:
    if field not in FIELDS:
        raise InputError(f"{field!r} is not a field of a bar. {did_you_mean(str(field), FIELDS)}")
    return field


def _as_dict(row: TableRow) -> dict[str, Any]:
    return {"known_at": to_datetime(row.known_at), **({"symbol": row.symbol} if row.symbol else {}), **row.values}

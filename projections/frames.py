"""Projections as DataFrames: floats for numbers, and UTC timestamps for times."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from msgspec import Struct

from backtape.engine.market.columns import Times
from backtape.projections.curve import Curve, drawdown_pct
from backtape.projections.days import Returns
from backtape.projections.prices import held_over


def equity_frame(curve: Curve, starting_cash: float) -> pd.DataFrame:
    columns = {
        "equity": curve.equity,
        "drawdown_pct": drawdown_pct(curve.equity, starting_cash),
        "buy_and_hold": curve.buy_and_hold,
    }
    if curve.chosen_benchmark is not None:
        columns["benchmark"] = curve.chosen_benchmark
    return pd.DataFrame(columns, index=_index(curve.at))


def returns_series(returns: Returns, name: str) -> "pd.Series[float]":
    """By the market's own dates, which have no time zone."""
    dates = pd.DatetimeIndex(returns.date.astype("datetime64[D]").astype("datetime64[ns]"), name="date")
    return pd.Series(returns.value, index=dates, name=name)


def positions_frame(
    at: Times, symbols: Sequence[str], steps: Mapping[str, Sequence[tuple[int, float]]]
) -> pd.DataFrame:
    columns = {}
    for symbol in symbols:
        since, qty = np.array(steps.get(symbol, ()), np.float64).reshape(-1, 2).T
        columns[symbol] = held_over(at, since, qty, 0.0)
    return pd.DataFrame(columns, index=_index(at))


def table_frame(rows: Sequence[Struct], kind: type[Struct]) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for field in kind.__struct_fields__:
        values = [float(value) if isinstance(value, Decimal) else value for value in map(attrgetter(field), rows)]
        is_time = field == "at" or field.endswith("_at")
        columns[field] = pd.to_datetime(pd.Series(values, dtype="Int64"), unit="ms", utc=True) if is_time else values
    return pd.DataFrame(columns)


def _index(at: Times) -> pd.DatetimeIndex:
    return pd.to_datetime(at, unit="ms", utc=True).rename("at")

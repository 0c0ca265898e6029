"""Projections as DataFrames: floats for numbers, and UTC timestamps for times."""

from collections.abc import Sequence
from decimal import Decimal
from operator import attrgetter
from typing import Any

import pandas as pd
from msgspec import Struct

from backtape.projections.curve import Curve, drawdown_pct


def equity_frame(curve: Curve, starting_cash: float) -> pd.DataFrame:
    columns = {
        "equity": curve.equity,
        "drawdown_pct": drawdown_pct(curve.equity, starting_cash),
        "buy_and_hold": curve.buy_and_hold,
    }
    return pd.DataFrame(columns, index=pd.to_datetime(curve.at, unit="ms", utc=True).rename("at"))


def table_frame(rows: Sequence[Struct], kind: type[Struct]) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for field in kind.__struct_fields__:
        values = [float(value) if isinstance(value, Decimal) else value for value in map(attrgetter(field), rows)]
        is_time = field == "at" or field.endswith("_at")
        columns[field] = pd.to_datetime(pd.Series(values, dtype="Int64"), unit="ms", utc=True) if is_time else values
    return pd.DataFrame(columns)

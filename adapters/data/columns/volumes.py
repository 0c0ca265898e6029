"""Telling units traded from their value and from contracts, which vendors give the same names."""

from itertools import permutations

import numpy as np

from backtape.adapters.data.cells.meanings import plain_name
from backtape.adapters.data.table import Table
from backtape.engine.market.columns import Floats


def base_volume(candidates: dict[int, Floats], low: Floats, high: Floats) -> int | None:
    """The column that gives another when it is multiplied by the bar's price. A price near 1 shows nothing."""
    for (index, units), (_, value) in permutations(candidates.items(), 2):
        telling = (units > 0) & ((low > 1.1) | (high < 0.9))
        price = value[telling] / units[telling]
        if telling.any() and np.mean((price >= 0.99 * low[telling]) & (price <= 1.01 * high[telling])) > 0.9:
            return index
    return None


def up_and_down(table: Table) -> list[int]:
    """TradeStation splits a bar's volume into what traded on upticks and on downticks."""
    names = [plain_name(name).removesuffix("volume").removesuffix("vol") for name in table.header]
    return [names.index("up"), names.index("down")] if "up" in names and "down" in names else []

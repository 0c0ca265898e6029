"""Readers for bars, funding, news, splits and dividends, in the forms that vendors and spreadsheets write."""

from typing import TYPE_CHECKING

from backtape.adapters.data.keys import DATA_KEYS
from backtape.adapters.data.sources import source_files
from backtape.events.spec import MarketSpec

if TYPE_CHECKING:
    from backtape.engine.market.columns import MarketData

__all__ = ["DATA_KEYS", "load_market", "source_files"]


def load_market(spec: MarketSpec) -> "MarketData":
    """Everything in the spec's sources, checked and in time order. pandas is imported on the first call."""
    from backtape.adapters.data.market import assemble_market

    return assemble_market(spec)

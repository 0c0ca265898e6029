"""Readers for bars, funding, news, splits and dividends, in the forms that vendors and spreadsheets write."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from backtape.adapters.data.keys import DATA_KEYS
from backtape.adapters.data.sources import source_files
from backtape.events.spec import MarketSpec
from backtape.events.ticks import Bar

if TYPE_CHECKING:
    from backtape.engine.market.columns import MarketData

__all__ = ["DATA_KEYS", "load_market", "source_files"]


def load_market(
    spec: MarketSpec, last_bars: Mapping[str, Bar] | None = None, *, actions_inside_bars: bool = True
) -> "MarketData":
    """Everything in the spec's sources, checked and in time order. pandas is imported on the first call.

    To extend a run, give each symbol's `last_bars`: splits and dividends at the join are judged against them.
    Without `actions_inside_bars`, one within a week or month is taken to fall at that bar's open, as format 1 has it.
    """
    from backtape.adapters.data.market import assemble_market

    return assemble_market(spec, last_bars, actions_inside_bars)

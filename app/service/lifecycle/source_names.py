"""What a run's data was read from, in words. Folders are left out, since a run may be exported."""

import os
from collections.abc import Iterator, Mapping

from backtape.adapters.data.keys import DATA_KEYS
from backtape.events.spec import MarketSpec


def source_names(market: MarketSpec) -> tuple[str, ...]:
    """Such as "bars: btc.csv"."""
    sources = {key: getattr(market, key) for key in (*DATA_KEYS, "mark")}
    sources |= {f"data.{name}": table.source for name, table in market.data.items()}
    return tuple(dict.fromkeys(f"{key}: {name}" for key, source in sources.items() for name in _names(source)))


def _names(source: object) -> Iterator[str]:
    if isinstance(source, str):
        yield os.path.basename(source)
    elif isinstance(source, Mapping | list | tuple):
        for each in source.values() if isinstance(source, Mapping) else source:
            yield from _names(each)
    elif source is not None:
        yield "a table in memory"

"""The headlines known so far."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import overload

from backtape.engine.market.tickers import base_asset, tags_of
from backtape.events.ticks import Headline
from backtape.events.times import duration_ms

__all__ = ["News", "base_asset"]


class News(Sequence[Headline]):
    """Every headline known by now, oldest first. Call it to filter: `ctx.news("BTC", within="6h")`."""

    def __init__(self, headlines: list[Headline], now: int, keeps_share_class: bool = False) -> None:
        self._headlines = headlines
        self._now = now
        self._keeps_share_class = keeps_share_class

    def __call__(self, symbol: str | None = None, *, within: str | None = None, n: int | None = None) -> list[Headline]:
        """Those about a symbol, published within a time such as "6h", and of these the newest `n`."""
        since = 0 if within is None else self._now - duration_ms(within, "within")
        found = self._headlines[bisect_left(self._headlines, since, key=attrgetter("published_at")) :]
        if symbol is not None:
            names = tags_of(symbol, self._keeps_share_class)
            found = [headline for headline in found if any(tag.upper() in names for tag in headline.symbols)]
        return found if n is None else found[max(len(found) - n, 0) :]

    def __len__(self) -> int:
        return len(self._headlines)

    def __iter__(self) -> Iterator[Headline]:
        return iter(self._headlines)

    @overload
    def __getitem__(self, index: int) -> Headline: ...
    @overload
    def __getitem__(self, index: slice) -> list[Headline]: ...
    def __getitem__(self, index: int | slice) -> Headline | list[Headline]:
        return self._headlines[index]

"""Market data as the agent meets it: one tick for each moment at which a bar closes."""

from datetime import datetime

from msgspec import Struct

from backtape.events.times import to_datetime


class Bar(Struct, frozen=True, array_like=True, gc=False):
    """Stored as a JSON array in this order, because bars are nearly all of the bytes on the bus."""

    symbol: str
    open_at: int
    close_at: int
    open: float
    high: float
    low: float
    close: float
    volume: float

    @property
    def open_time(self) -> datetime:
        return to_datetime(self.open_at)

    @property
    def close_time(self) -> datetime:
        return to_datetime(self.close_at)


class FundingRate(Struct, frozen=True, gc=False):
    """One settlement. Longs pay `rate`, a fraction of their notional, when it is positive."""

    symbol: str
    at: int
    rate: float


class Headline(Struct, frozen=True, omit_defaults=True, gc=False):
    """A piece of news. An agent sees it `news_delay` after it was published."""

    published_at: int
    title: str
    source: str = ""
    symbols: tuple[str, ...] = ()
    summary: str = ""

    @property
    def time(self) -> datetime:
        return to_datetime(self.published_at)


class CorporateAction(Struct, frozen=True, omit_defaults=True, gc=False):
    """Takes effect just before the symbol's first bar that closes after `at`. The split comes first."""

    symbol: str
    at: int
    split: float = 1.0  # new shares for each old one
    dividend: float = 0.0  # cash for each share, after the split


class Tick(Struct, frozen=True, omit_defaults=True, tag_field="type", tag="tick", gc=False):
    at: int
    bars: tuple[Bar, ...]
    funding: tuple[FundingRate, ...] = ()
    news: tuple[Headline, ...] = ()
    actions: tuple[CorporateAction, ...] = ()
    reopens_at: int = 0  # on a session's last tick: when the exchange's calendar says that it opens again

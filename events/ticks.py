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


class TableRow(Struct, frozen=True, omit_defaults=True, gc=False):
    """A row of a `[market.data]` table."""

    table: str
    known_at: int  # `delay_ms` included
    values: dict[str, str | int | float | bool | None]
    symbol: str = ""  # empty for a row about the whole market
    delay_ms: int = 0


class Waiting(Struct, frozen=True, omit_defaults=True):
    """What a run's files held just beyond its last tick. Newer files may begin after it."""

    funding: tuple[FundingRate, ...] = ()
    news: tuple[Headline, ...] = ()
    actions: tuple[CorporateAction, ...] = ()
    rows: tuple[TableRow, ...] = ()


class MarketDay(Struct, frozen=True, omit_defaults=True, gc=False):
    """A session and the extended hours around it, or round the clock a day that is not UTC's."""

    date: int  # in days since 1970
    next_date: int  # the following trading day's
    opens_at: int
    closes_at: int
    begins_at: int  # the day has the ticks after this, up to and including `ends_at`
    ends_at: int
    pause: tuple[int, ...] = ()  # when its lunch break starts and ends
    change_at: int = 0  # round the clock: when the clocks go forward or back


class Tick(Struct, frozen=True, omit_defaults=True, tag_field="type", tag="tick", gc=False):
    at: int
    bars: tuple[Bar, ...]
    funding: tuple[FundingRate, ...] = ()
    news: tuple[Headline, ...] = ()
    actions: tuple[CorporateAction, ...] = ()
    reopens_at: int = 0  # format 1, on a session's last tick: when the exchange opens again
    day: MarketDay | None = None  # on a day's first tick; it may be repeated
    marks: tuple[Bar, ...] = ()  # mark prices, each over the span of its symbol's bar
    rows: tuple[TableRow, ...] = ()
    ended: tuple[str, ...] = ()  # symbols whose data stopped before this tick, with `on_data_end = "close"`

"""Where a paper run's bars come from, and how far it has read them."""

from msgspec import Struct

from backtape.events.sections import Section
from backtape.events.ticks import Bar, CorporateAction, FundingRate, Headline, TableRow


class LiveSpec(Section, frozen=True, kw_only=True):
    """The `[live]` section: where a paper run's bars come from."""

    exchange: str | None = None  # a ccxt id
    feed: str | None = None  # or the last token of the subject backtape.feed.<feed>
    symbols: tuple[str, ...] = ()
    interval: str | None = None
    funding: bool = True
    grace: str = "10s"
    poll: str = "2s"
    url: str | None = None  # in place of the exchange's own hosts


class Checkpoint(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """All that a feed remembers. It is stored with the ticks that it led to, so a restart misses and repeats none."""

    stream: str = ""  # `position` means nothing on another bus
    position: int = 0
    through_at: int = 0  # the latest tick, the warm-up's included
    traded_from: int | None = None
    is_over: bool = False
    # What waits for its tick. Each bar comes with the time at which it arrived.
    bars: tuple[tuple[int, Bar], ...] = ()
    funding: tuple[FundingRate, ...] = ()
    news: tuple[Headline, ...] = ()
    actions: tuple[CorporateAction, ...] = ()
    rows: tuple[TableRow, ...] = ()
    # What tells a repeat from something new or late.
    last_bars: tuple[Bar, ...] = ()
    gaps: tuple[tuple[str, int, int], ...] = ()
    last_rates: dict[str, list[int]] = {}
    seen: tuple[int, ...] = ()
    troubles: dict[str, str] = {}  # the first case of each kind


class LivePlan(Struct, frozen=True, kw_only=True):
    spec: LiveSpec  # with its symbols and interval filled in
    start_at: int | None  # no bar that opens earlier is traded
    end_at: int | None
    history: int = 0  # the position of the feed's last message from before the run
    warnings: tuple[str, ...] = ()  # those that do not come from the feed
    delays_ms: dict[str, int] = {}  # of each `[market.data]` table
    checkpoint: Checkpoint = Checkpoint()

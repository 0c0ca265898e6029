"""Where a paper run's bars come from, and how far it has read them."""

from msgspec import Struct

from backtape.events.sections import Section
from backtape.events.ticks import Bar, CorporateAction, FundingRate, Headline


class LiveSpec(Section, frozen=True, kw_only=True):
    exchange: str | None = None  # a ccxt id
    feed: str | None = None  # or the last token of the subject backtape.feed.<feed>
    symbols: tuple[str, ...] = ()
    interval: str | None = None
    funding: bool = True
    grace: str = "10s"
    poll: str = "2s"
    url: str | None = None  # in place of the exchange's own hosts


class Checkpoint(Struct, kw_only=True, omit_defaults=True):
    """All that a feed remembers. It is stored with the ticks that it led to, so a restart misses and repeats none."""

    stream: str = ""  # `position` means nothing in a stream that was made anew
    position: int = 0
    through_at: int = 0  # the latest tick, the warm-up's included
    is_trading: bool = False
    is_over: bool = False
    # What waits for its tick. Each bar comes with the time at which it arrived.
    bars: list[tuple[int, Bar]] = []
    funding: list[FundingRate] = []
    news: list[Headline] = []
    actions: list[CorporateAction] = []
    # What tells news from repeats.
    last_bars: dict[str, Bar] = {}
    gaps: list[tuple[str, int, int]] = []
    last_rates: dict[str, list[int]] = {}
    seen: list[str] = []
    noted: list[str] = []  # the kinds of trouble that the run has a warning for


class LivePlan(Struct, frozen=True, kw_only=True):
    spec: LiveSpec  # with its symbols and interval filled in
    start_at: int | None  # no bar that opens earlier is traded
    end_at: int | None
    checkpoint: Checkpoint

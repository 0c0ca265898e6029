"""Where a paper run's bars come from."""

from backtape.events.sections import Section


class LiveSpec(Section, frozen=True, kw_only=True):
    exchange: str | None = None

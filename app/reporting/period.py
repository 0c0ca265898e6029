"""The days that a run covers, by its market's own clock."""

from datetime import timedelta, timezone, tzinfo

from backtape.events.config import MarketConfig
from backtape.events.times import to_datetime


def period_of(market: MarketConfig, end_at: int) -> tuple[str, str]:
    """The first and the last, as ISO dates. A bar that closes at midnight belongs to the day before."""
    zone: tzinfo = timezone(timedelta(milliseconds=market.utc_offset_ms))
    if market.timezone:
        from backtape.adapters.data.cells.zones import checked_zone  # it loads pandas

        zone = checked_zone(market.timezone, "market.timezone")
    first, last = (to_datetime(at).astimezone(zone) for at in (market.start_at, max(end_at - 1, market.start_at)))
    return first.date().isoformat(), last.date().isoformat()

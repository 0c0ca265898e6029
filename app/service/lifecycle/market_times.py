"""A spec's market in time: the range of its run, and the days that its ticks carry."""

from dataclasses import replace
from datetime import date, datetime

from backtape.engine.market.columns import MarketData
from backtape.events.config import ROUND_THE_CLOCK
from backtape.events.rules import Rules
from backtape.events.spec import MarketSpec
from backtape.events.times import DAY_MS, to_ms


def moment_of(given: date | datetime | str | None, utc_offset_ms: int, is_end: bool) -> int | None:
    """A bare date is the day at this offset, and as an end it includes that day."""
    if given is None:
        return None
    at = to_ms(given, "market.end" if is_end else "market.start")
    return at + (is_end * DAY_MS - utc_offset_ms if _is_bare_date(given) else 0)


def range_of(spec: MarketSpec, data: MarketData, rules: Rules) -> tuple[int | None, int | None]:
    """`start` and `end`. A bare date is the market's own day. `data` must have come through `with_days`."""
    return _moment(spec.start, spec, data, rules, is_end=False), _moment(spec.end, spec, data, rules, is_end=True)


def with_days(data: MarketData, calendar: str, timezone: str | None, rules: Rules) -> MarketData:
    """With the facts about days that ticks of this format carry, and without the other format's."""
    if not rules.periods_on_market_clock:
        return replace(data, days=())
    from backtape.adapters.market_days import days_of_bars

    days = data.days or days_of_bars(calendar, timezone, data.bars.values())
    return replace(data, days=days, reopenings={})


def clock_zone(spec: MarketSpec, rules: Rules) -> str | None:
    """What `MarketConfig.timezone` holds."""
    if spec.timezone is None or not rules.periods_on_market_clock:
        return None
    from backtape.adapters.market_days import zone_of

    return zone_of(spec.calendar, spec.timezone)


def _moment(
    given: date | datetime | str | None, spec: MarketSpec, data: MarketData, rules: Rules, is_end: bool
) -> int | None:
    if given is None or not (rules.periods_on_market_clock and _is_bare_date(given)):
        return moment_of(given, data.utc_offset_ms, is_end)
    day = to_ms(given, "market.end" if is_end else "market.start") // DAY_MS
    if spec.calendar == ROUND_THE_CLOCK:
        for each in data.days:
            if each.date == day:
                return each.ends_at if is_end else each.begins_at
        # Daily bars that run from UTC's midnight do so whatever the zone is.
        if spec.timezone is None or (data.bars and not data.days):
            return (day + is_end) * DAY_MS
    from backtape.adapters.market_days import day_start

    return day_start(spec.calendar, spec.timezone, day + is_end)


def _is_bare_date(given: date | datetime | str) -> bool:
    return isinstance(given, date) and not isinstance(given, datetime)

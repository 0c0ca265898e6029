"""The JSON that publishers send. Other fields are ignored, and numbers may be quoted, as exchanges quote them."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from backtape.adapters.feeds.bar_times import BarTimes
from backtape.events.errors import InputError
from backtape.events.sections import NonNegative
from backtape.events.ticks import Bar, CorporateAction, FundingRate, Headline, TableRow
from backtape.events.times import SECOND_MS, to_iso, to_ms

Item = Bar | FundingRate | Headline | CorporateAction | TableRow
_PLAUSIBLE_TIMES = range(10**11, 10**13)  # 1973 to 2286, which seconds and microseconds both miss


class _Message(Struct, frozen=True, tag_field="type"):
    pass


class _Bar(_Message, frozen=True, tag="bar"):
    symbol: str
    open_at: int | str
    open: float
    high: float
    low: float
    close: float
    volume: float
    close_at: int | str | None = None
    closed: bool = True


class _Funding(_Message, frozen=True, tag="funding"):
    symbol: str
    at: int | str
    rate: float


class _News(_Message, frozen=True, tag="news"):
    published_at: int | str
    title: Annotated[str, Meta(min_length=1)]
    source: str = ""
    symbols: tuple[str, ...] = ()
    summary: str = ""


class _Action(_Message, frozen=True, tag="action"):
    symbol: str
    at: int | str
    split: Annotated[float, Meta(ge=1e-6, le=1e6)] = 1.0
    dividend: NonNegative = 0.0


class _Row(_Message, frozen=True, tag="row"):
    table: str
    known_at: int | str
    values: dict[str, str | int | float | bool | None]
    symbol: str = ""


def records_in(payload: bytes) -> list[Any]:
    """A message is one record, or a list of them."""
    try:
        document = msgspec.json.decode(payload)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not JSON ({error})") from None
    return document if isinstance(document, list) else [document]


def item_of(record: Any, times: BarTimes) -> Item | None:
    """None for a bar that says it is still forming."""
    typed = {"type": "bar"} | record if isinstance(record, dict) else record
    try:
        message = msgspec.convert(typed, _Bar | _Funding | _News | _Action | _Row, strict=False)
    except ValueError as error:
        raise InputError(str(error)[:200]) from None
    if isinstance(message, _Bar):
        return _bar(message, times) if message.closed else None
    if isinstance(message, _Funding):
        return FundingRate(message.symbol, _time(message.at, "at") // SECOND_MS * SECOND_MS, message.rate)
    if isinstance(message, _News):
        published_at = _time(message.published_at, "published_at")
        return Headline(published_at, message.title, message.source, message.symbols, message.summary)
    if isinstance(message, _Row):
        if taken := message.values.keys() & {"known_at", "symbol"}:
            raise InputError(f"{min(taken)} belongs beside values, not among them")
        return TableRow(message.table, _time(message.known_at, "known_at"), message.values, message.symbol)
    return CorporateAction(message.symbol, _time(message.at, "at"), message.split, message.dividend)


def _bar(message: _Bar, times: BarTimes) -> Bar:
    stamp = _time(message.open_at, "open_at")
    if (span := times.span(stamp)) is None:
        raise InputError(f"open_at {to_iso(stamp)} is outside the calendar's sessions")
    # Vendors end a minute at 59.999 or 59 seconds.
    if message.close_at is not None and not 0 <= span[1] - _time(message.close_at, "close_at") <= SECOND_MS:
        raise InputError(f"by live.interval, close_at has to be {to_iso(span[1])}")
    return Bar(message.symbol, *span, message.open, message.high, message.low, message.close, message.volume)


def _time(given: int | str, field: str) -> int:
    at = to_ms(given[:100] if isinstance(given, str) else given, field)
    if at not in _PLAUSIBLE_TIMES:
        raise InputError(f"{field}: {given} is not epoch milliseconds or an ISO time")
    return at

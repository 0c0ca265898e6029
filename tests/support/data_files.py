"""Made-up bars that tests write out in many forms, and short ways to read them back."""

import json
import random
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from backtape.adapters.data import load_market
from backtape.events.spec import MarketSpec
from backtape.events.times import to_iso, to_ms

NEW_YORK = ZoneInfo("America/New_York")
HEADER = "time,open,high,low,close,volume"


class Candle(NamedTuple):
    start: datetime
    end: datetime
    o: float
    h: float
    low: float
    c: float
    v: int

    @property
    def ms(self):
        return to_ms(self.start)

    @property
    def s(self):
        return self.ms // 1_000

    @property
    def iso(self):
        return to_iso(self.ms)

    @property
    def ohlc(self):
        return [self.o, self.h, self.low, self.c]

    @property
    def ohlcv(self):
        return [*self.ohlc, self.v]

    @property
    def turnover(self):
        return round(self.v * (self.h + self.low) / 2, 2)

    def at(self, pattern, zone=UTC):
        return self.start.astimezone(zone).strftime(pattern)


def candles(spans):
    """A seeded walk in which each bar opens where the one before closed."""
    chance, price, made = random.Random(7), 1234.5, []
    for start, end in spans:
        close = round(price + chance.uniform(-9, 9), 2)
        high, low = max(price, close) + chance.uniform(0.1, 3), min(price, close) - chance.uniform(0.1, 3)
        made.append(Candle(start, end, price, round(high, 2), round(low, 2), close, chance.randrange(2_000, 900_000)))
        price = close
    return made


def every(step, start, count):
    return [(start + step * index, start + step * (index + 1)) for index in range(count)]


HOURS = candles(every(timedelta(hours=1), datetime(2025, 10, 13, 20, tzinfo=UTC), 36))
DAYS = candles(every(timedelta(days=1), datetime(2025, 10, 6, tzinfo=UTC), 12))
# New York's clocks went back on 2 November 2025.
SESSIONS = candles(
    (datetime(2025, month, day, 9, 30, tzinfo=NEW_YORK), datetime(2025, month, day, 16, tzinfo=NEW_YORK))
    for month, day in [(10, 27), (10, 28), (10, 29), (10, 30), (10, 31), (11, 3), (11, 4), (11, 5)]
)
HALF_HOURS = candles(span for day in SESSIONS[4:6] for span in every(timedelta(minutes=30), day.start, 13))


def table(header, rows, separator=","):
    lines = [separator.join(map(str, row)) for row in rows]
    return "\n".join([header, *lines] if header else lines) + "\n"


def plain_csv(bars=HOURS):
    return table(HEADER, ([bar.iso, *bar.ohlcv] for bar in bars))


def saved(folder, content, name="data.csv"):
    """Text is saved as UTF-8 and bytes as they are; anything else becomes JSON."""
    if not isinstance(content, str | bytes):
        content = json.dumps(content)
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def load(bars, **options):
    return load_market(MarketSpec(bars=bars, **options))


def rows_of(market, symbol=None):
    (bars,) = [market.bars[symbol]] if symbol else market.bars.values()
    return list(zip(*(column.tolist() for column in bars.columns()), strict=True))


def spans_of(market):
    return [(to_iso(row[0]), to_iso(row[1])) for row in rows_of(market)]


def expected(bars, volume=True):
    return [(bar.ms, to_ms(bar.end), *bar.ohlc, bar.v if volume else 0) for bar in bars]


def warned(market, text):
    return any(text in warning for warning in market.warnings)

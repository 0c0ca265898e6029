"""The rules for late, early, repeated and missing bars, on a clock that the test holds."""

import random

import msgspec
import pytest

from backtape.events.config import MarketConfig
from backtape.events.live import LivePlan, LiveSpec
from backtape.events.ticks import Bar, CorporateAction, FundingRate, Headline, TableRow
from backtape.events.times import HOUR_MS, to_ms
from backtape.live.assembler import Assembler

T0 = to_ms("2025-10-01")
GRACE = 10_000


def at(hour):
    return T0 + int(hour * HOUR_MS)


def bar(hour, symbol="A", close=10.0):
    return Bar(symbol, at(hour), at(hour + 1), 10.0, 12.0, 8.0, close, 1.0)


class Feed:
    def __init__(self, symbols=("A",), end_at=None, **market):
        self._market = MarketConfig(symbols=symbols, start_at=0, funded=symbols, **market)
        self._plan = LivePlan(spec=LiveSpec(interval="1h"), start_at=None, end_at=end_at, delays_ms={"oi": HOUR_MS})
        self.assembler = Assembler(self._plan, self._market)
        self.ticks = []

    def send(self, *items, now=0):
        """Returns the hours at which the newly released ticks open."""
        for item in items:
            self.assembler.admit(item, now)
        self.assembler.release(now)
        released, self.assembler.ready = self.assembler.ready, []
        self.ticks += released
        return [(tick.at - T0) / HOUR_MS - 1 for tick in released]

    def restart(self):
        stored = msgspec.json.encode(msgspec.structs.replace(self._plan, checkpoint=self.assembler.checkpoint()))
        self.assembler = Assembler(msgspec.json.decode(stored, type=LivePlan), self._market)

    @property
    def troubles(self):
        return set(self.assembler.troubles.first_cases)


def test_a_bar_that_overtakes_another_waits_for_it():
    feed = Feed()
    assert feed.send(bar(0), bar(2)) == [0]
    assert feed.send(bar(1), now=GRACE - 1) == [1, 2]
    assert feed.troubles == set()


def test_after_the_grace_a_gap_is_left_and_its_bar_is_late_even_after_a_restart():
    feed = Feed()
    feed.send(bar(0), bar(2))
    assert feed.send(now=GRACE - 1) == []
    assert feed.send(now=GRACE) == [2]
    feed.restart()
    assert feed.send(bar(1), now=GRACE) == []
    assert feed.troubles == {"gap", "late"}


def test_a_tick_waits_for_every_symbol():
    feed = Feed(("A", "B"))
    assert feed.send(bar(0, "B"), bar(1, "B")) == []
    assert feed.send(bar(0), now=1) == [0]
    assert feed.send(now=GRACE) == [1]
    assert [[each.symbol for each in tick.bars] for tick in feed.ticks] == [["A", "B"], ["B"]]


@pytest.mark.parametrize(("close", "troubles"), [(10.0, set()), (11.0, {"conflict"})])
def test_the_first_version_of_a_bar_stands(close, troubles):
    feed = Feed()
    feed.send(bar(0), bar(0, close=close))
    feed.send(bar(0, close=close))
    assert ([tick.bars for tick in feed.ticks], feed.troubles) == ([(bar(0),)], troubles)


def test_a_bar_that_overlaps_a_tick_is_dropped():
    feed = Feed()
    assert feed.send(bar(0), bar(0.5), bar(1)) == [0, 1]
    assert feed.troubles == {"malformed"}


def test_a_rate_that_is_due_is_waited_for_and_a_late_one_settles_once_at_the_next_tick():
    feed = Feed()
    rates = [FundingRate("A", at(hour), 0.001) for hour in range(5)]
    assert feed.send(*rates[:2], bar(0), bar(1)) == [0]
    assert feed.send(rates[2], bar(2)) == [1]
    assert feed.send(now=GRACE) == [2]
    assert feed.send(*rates, bar(3), now=GRACE) == [3]
    assert [list(tick.funding) for tick in feed.ticks] == [[rates[1]], [rates[2]], [], rates[3:]]
    assert feed.troubles == {"late_rate"}


def test_funding_that_dries_up_is_reported():
    feed = Feed()
    feed.send(FundingRate("A", at(1), 0.001), *map(bar, range(13)))
    assert feed.troubles == set()
    feed.send(bar(13))
    assert feed.troubles == {"no_rate"}


def test_a_headline_is_never_shown_before_its_delay_has_passed():
    feed = Feed()
    on_time, too_fresh, late = (Headline(at(1) - age_ms, "story") for age_ms in (60_000, 59_999, 90_000))
    feed.send(too_fresh, on_time, bar(0))
    feed.send(late, bar(1))
    assert [tick.news for tick in feed.ticks] == [(on_time,), (late, too_fresh)]


def test_a_late_split_is_applied_once_and_reported():
    feed, split = Feed(), CorporateAction("A", at(1), split=2.0)
    feed.send(bar(0), bar(1))
    feed.send(split, bar(2))
    feed.restart()
    feed.send(split, bar(3))
    assert ([tick.actions for tick in feed.ticks], feed.troubles) == ([(), (), (split,), ()], {"late_action"})


def test_a_bar_beyond_the_end_ends_the_run_with_the_gap_reported():
    feed = Feed(end_at=at(2))
    feed.send(bar(0), bar(2))
    assert feed.send(now=GRACE) == []
    assert feed.assembler.is_over and feed.troubles == {"gap"}


@pytest.mark.parametrize("seed", range(20))
def test_any_order_repeats_and_restarts_within_the_grace_give_the_same_ticks(seed):
    chance, symbols = random.Random(seed), ("A", "B", "C")
    opening = [FundingRate(symbol, at(hour), 0.001) for hour in (0, 1) for symbol in symbols]
    opening += [bar(0, symbol) for symbol in symbols]
    items = [bar(hour, symbol) for hour in range(1, 12) for symbol in symbols]
    items += [FundingRate(symbol, at(hour), hour / 1e4) for hour in range(2, 13) for symbol in symbols]
    orderly, shuffled = Feed(symbols), Feed(symbols)
    orderly.send(*opening, *items)
    shuffled.send(*opening)
    for item in chance.sample(items * 2, len(items) * 2):
        shuffled.send(item)
        if chance.random() < 0.2:
            shuffled.restart()
    assert shuffled.ticks == orderly.ticks and len(orderly.ticks) == 12
    assert shuffled.troubles == set()


def test_a_row_waits_out_its_table_s_delay_and_a_restart_and_comes_once():
    feed, row = Feed(format=2, tables=("oi",)), TableRow("oi", at(0.5), {"value": 1}, "A")
    feed.send(row, TableRow("other", at(0), {}), bar(0))
    feed.restart()
    feed.send(row, bar(1), bar(2))
    assert [[each.known_at for each in tick.rows] for tick in feed.ticks] == [[], [at(1.5)], []]
    assert feed.troubles == {"malformed"}


@pytest.mark.parametrize(("version", "firsts"), [(1, []), (2, [at(1), at(16)])])
def test_each_day_of_the_market_s_zone_comes_with_its_first_tick(version, firsts):
    feed = Feed(format=version, timezone="Asia/Tokyo")
    for hour in range(20):
        feed.send(bar(hour))
        feed.restart()
    assert [tick.at for tick in feed.ticks if tick.day] == firsts

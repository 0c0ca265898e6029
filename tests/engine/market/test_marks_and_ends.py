"""What the ticks tell the broker beside traded prices: marks, a day's end, and the end of a symbol's data."""

from unittest.mock import patch

import pytest

from backtape.engine.broker.paper import PaperBroker
from backtape.engine.market.columns import MarketData
from backtape.engine.market.join import Played
from backtape.engine.market.replayer import Replayer
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec
from backtape.events.times import DAY_MS, HOUR_MS
from backtape.service.lifecycle.create import prepare_market
from support.harness import START, hour, play, sessions, table, tables_of


def ended(replayer):
    ticks = [tick for index in range(len(replayer)) for tick in replayer.segment(index).ticks]
    return {tick.at: tick.ended for tick in ticks if tick.ended}


def test_the_first_tick_after_a_symbol_s_last_bar_names_it_only_when_asked():
    data = MarketData(tables_of({"A": [1] * 6, "B": [1, None, 1, None], "C": [1, None, None, None, None, 1]}))
    assert ended(Replayer(data, names_ended=True)) == {hour(4): ("B",)}
    assert ended(Replayer(data, end_at=hour(5), names_ended=True)) == {hour(4): ("B",)}
    assert ended(Replayer(data)) == {}


@pytest.mark.parametrize("join", [2, 3, 4])
@pytest.mark.parametrize("only_the_new_part", [False, True])
def test_an_extension_names_an_ended_symbol_once(join, only_the_new_part):
    tables = tables_of({"A": [1] * 6, "B": [1] * 3})
    first, played = Replayer(MarketData(tables), end_at=hour(join), names_ended=True), Played()
    played.add(first.segment(0))
    newer = {symbol: own[join:] for symbol, own in tables.items() if len(own) > join} if only_the_new_part else tables
    later = Replayer(MarketData(newer), after=played.at, names_ended=True, played=played)
    assert [*ended(first).items(), *ended(later).items()] == [(hour(4), ("B",))]


def test_the_view_has_the_latest_mark_beside_the_traded_bar():
    played = play([100, 101], lambda ctx: (ctx.bar().close, ctx._view.mark("BTC").close), marks=[99, 102])
    assert played.results == [(100, 99), (101, 102)]


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        (table([1, None, 1, 1]), "do not cover the run: 1 of its 4 bars have none, the first opening at .*T01:00"),
        (table([1, 1]), "do not cover the run: 2 of its 4"),
        (table([1, 1], 2 * HOUR_MS), "mark bars last 2h, and its traded bars 1h"),
        (table([1] * 5, start=hour(-0.5)), "on the same clock"),
    ],
)
def test_marks_that_do_not_match_the_bars_are_refused(marks, message):
    with pytest.raises(InputError, match=message):
        prepare_market(MarketSpec(), MarketData({"BTC": table([1] * 4)}, marks={"BTC": marks}))


@pytest.mark.parametrize("fast_forward", [True, False])
@pytest.mark.parametrize(
    ("market", "ends"),
    [
        ({"bars": [100] * 200}, [(hour(24 * day + 24), day) for day in range(1, 8)]),
        (sessions([100] * 39 * 6, per_day=39), [(hour(24 * day + 21), day) for day in (1, 2, 3, 4, 7)]),
    ],
)
def test_the_broker_sees_each_day_s_last_close_once_it_asks_to(market, ends, fast_forward):
    seen, views = [], []

    def meet(_, tick):
        seen.append((tick.at, views[0].day_ended() - START // DAY_MS))
        return []

    def watch_on_the_second_day(ctx):
        views.append(ctx._view)
        ctx._view.watch_day_ends()

    with patch.object(PaperBroker, "meet", meet):
        play(**market, agent=watch_on_the_second_day, every="1d", fast_forward=fast_forward)
    assert seen == ends

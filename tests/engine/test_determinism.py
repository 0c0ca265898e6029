"""The log depends on the past and the config alone: not on later data, on shortcuts, or on how it is driven."""

import gc
from math import inf
from random import Random
from types import FunctionType, ModuleType
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import Struct
from msgspec.structs import astuple, replace

from backtape.engine import core, fast_forward
from backtape.engine.broker import shortcuts
from backtape.engine.broker.paper import PaperBroker
from backtape.engine.journal import DivergenceError
from backtape.engine.market import series
from backtape.engine.recorded_agent import RecordedAgent
from backtape.events.codec import decode_log
from backtape.events.ticks import Headline
from support.harness import hour, play, rate
from support.scenarios import BARS, Scenario, random_rows, seeded, seeds


def trading(played, through=inf):
    """Without the segments' names, which are hashes of all their ticks."""
    return [
        replace(event, seq=0)
        for event in played.events
        if event.at <= through and event.type not in ("run_started", "ticks_replayed", "run_completed")
    ]


@seeded
@given(seeds, st.integers(6, BARS // 2 - 1))
def test_changing_later_data_never_changes_an_earlier_decision(seed, half):
    scenario, cut = Scenario(seed), half * 2
    # That a symbol's data has ended is hindsight, as its warning says.
    scenario.settings["on_data_end"] = "hold"
    original = scenario.play()
    for symbol, rows in scenario.rows.items():
        kept = cut // scenario.hours[symbol]
        rows[kept:] = random_rows(Random(seed), len(rows) - kept, price=300)
    changed = scenario.play(
        funding=[each for each in scenario.settings["funding"] if each.at <= hour(cut)],
        news=[each for each in scenario.settings["news"] if each.published_at < hour(cut)],
        actions=[each for each in scenario.settings["actions"] if each.at < hour(cut)],
    )
    assert trading(changed, hour(cut)) == trading(original, hour(cut))


@seeded
@given(seeds, st.sampled_from([0.3, 1]), st.booleans())
def test_fast_forward_gives_the_same_log(seed, signal_share, eager):
    scenario = Scenario(seed)
    scenario.signal_share = signal_share
    thresholds = {"_WORTH_IT": 1, "_WORTH_IT_WATCHING": 1} if eager else {"_WORTH_IT": fast_forward._WORTH_IT}
    with patch.multiple(fast_forward, **thresholds):
        assert scenario.play(fast_forward=True).lines == scenario.play(fast_forward=False).lines


@seeded
@given(seeds, st.sampled_from([1, 8]))
def test_sparing_the_checks_for_an_agent_that_is_asked_at_every_tick_gives_the_same_log(seed, search_after):
    scenario = Scenario(seed, symbols="A")
    scenario.settings |= {"risk": {}, "every": None}
    scenario.activity, scenario.signal_share = 0.1, 0.1
    with patch.object(core, "_SEARCH_AFTER_TICKS", search_after):
        assert scenario.play(fast_forward=True).lines == scenario.play(fast_forward=False).lines


@pytest.mark.parametrize("symbols", [["A"], ["A", "B"]])
def test_fast_forward_steps_few_of_a_long_signals_ticks(symbols):
    def enter(ctx):
        for symbol in symbols:
            ctx.signal(symbol, "long", 1, take_profit=110, stop_loss=90, minutes=900 * 60)

    with patch("backtape.engine.signals.SignalBook.review", return_value=[]) as review:
        played = play({symbol: [100] * 800 for symbol in symbols}, {0: enter}, funding=[rate(400, 0.01, "A")])
    assert review.call_count < 20
    assert played.field("funding", "at") == [hour(400)]


def without_shortcuts(scenario):
    """With no quiet bands, no fast-forward and no narrowed ledger."""
    with (
        patch.object(PaperBroker, "quiet_bands", lambda broker: dict.fromkeys(broker.tape.view.series, (inf, -inf))),
        patch.multiple(shortcuts, FEW_HOLDINGS=inf, MOST_COST=inf),
        patch.object(shortcuts, "_safe_bands", lambda _, holdings, *rest: dict.fromkeys(holdings, (inf, -inf))),
    ):
        return scenario.play(fast_forward=False).lines


def with_every_shortcut(scenario):
    with patch.multiple(fast_forward, _WORTH_IT=1, _WORTH_IT_WATCHING=1), patch.object(shortcuts, "FEW_HOLDINGS", 0):
        return scenario.play().lines


@seeded
@given(seeds)
def test_the_shortcuts_change_no_log(seed):
    scenario = Scenario(seed)
    assert with_every_shortcut(scenario) == without_shortcuts(scenario)


@seeded
@given(seeds)
def test_nor_do_they_with_many_positions_and_little_money(seed):
    scenario = Scenario(seed, symbols="ABCDE")
    if scenario.settings["kind"] == "spot":
        scenario.settings |= {"kind": "perp", "cash_rate_pct": 0.0}
    scenario.settings |= {"leverage": 40.0, "risk": {}, "every": None, "cash": 300.0}
    scenario.activity, scenario.signal_share = 0.1, 0
    assert with_every_shortcut(scenario) == without_shortcuts(scenario)


@seeded
@given(seeds, st.lists(st.integers(0, BARS), max_size=30))
def test_how_the_ticks_are_cut_and_stored_changes_nothing(seed, pauses):
    scenario = Scenario(seed)
    whole = scenario.play()
    with patch.multiple(series, _BARS_AT_ONCE=4, _FEW_BARS=1):
        assert scenario.play(pauses=[hour(at) for at in pauses]).lines == whole.lines
    assert trading(scenario.play(segment_bars=3)) == trading(whole)


@seeded
@given(seeds)
def test_recorded_decisions_give_the_same_bytes(seed):
    scenario = Scenario(seed)
    lines = scenario.play().lines
    assert scenario.play(RecordedAgent(decode_log(lines))).lines == lines


def test_a_divergence_names_the_first_event_and_field_that_differ():
    buy = {0: lambda ctx: ctx.buy(qty=1)}
    lines = [line.replace(b'"price":"101"', b'"price":"99"') for line in play([100, 101], buy).lines]
    with pytest.raises(DivergenceError, match=r"Event 5 \(fill .* differs in price: the log has '99'"):
        play([100, 101], buy, recorded=lines)


def reachable_from(root):
    """Through attributes, containers, closures and arrays, but not into classes or modules."""
    seen, waiting = {}, [root]
    while waiting:
        found = waiting.pop()
        if id(found) in seen or isinstance(found, type | ModuleType):
            continue
        seen[id(found)] = found
        if isinstance(found, FunctionType):
            waiting += found.__closure__ or ()
        elif isinstance(found, np.ndarray):
            waiting += [found.base, found.tolist()]
        else:
            waiting += astuple(found) if isinstance(found, Struct) else gc.get_referents(found)
    return seen.values()


@pytest.mark.parametrize("resumed", [False, True])
def test_no_object_that_an_agent_can_reach_holds_the_future(resumed):
    sightings = []

    def search(ctx):
        ctx.sma(2, "A"), ctx.bars("A", 2, "2h"), ctx.buy("A", 1)
        texts = [repr(found) for found in reachable_from(ctx) if isinstance(found, float | str | bytes)]
        sightings.append(any("777.25" in text for text in texts))

    bars = {"A": [100] * 480 + [777.25] * 120, "B": [50] * 600}
    later = {"funding": [rate(481, 777.25e-7, "A")], "news": [Headline(hour(480), "777.25")], "every": "5d"}
    recorded = play(bars, search, **later).lines if resumed else ()
    sightings.clear()
    play(bars, search, recorded=recorded, **later)
    assert sightings == [False, False, False, False, True]

"""`luck` is calibrated: chance passes at the stated rate, and foresight passes clearly."""

import itertools

import numpy as np
import pytest

from backtape.events.ticks import CorporateAction
from backtape.projections.luck import luck_of
from backtape.projections.prices import closes_of
from support.harness import first, hour, play
from support.stored_runs import SOAK

BARS = 100


def luck(bars, agent, **settings):
    played = play(bars, agent, leverage=2, **settings)
    opens = np.concatenate([segment.table.open for segment in played.segments])
    return luck_of("test", played.report, played.events, [closes_of(each) for each in played.segments], opens)


def rising(chance, count=BARS):
    """Each bar opens at the close before it, and gains half a percent on average."""
    closes = (100 * np.exp(np.cumsum(chance.normal(0.005, 0.01, count + 1)))).tolist()
    return [(a, max(a, b), min(a, b), b) for a, b in itertools.pairwise(closes)]


def holding(sides, symbol="BTC"):
    """At each decision, holds the next of these shares of 5,000."""
    wanted, held = iter(sides), [0]

    def step(ctx):
        if (side := next(wanted, held[0])) != held[0]:
            held[0] = side
            ctx.close(symbol) if ctx.position(symbol) else None
            (ctx.buy if side > 0 else ctx.sell)(symbol, notional=5_000) if side else None

    return step


def foresight(bars, sign=1):
    return [sign * (1 if bar[3] > bar[0] else -1) for bar in bars[1:]]


def test_coin_flips_in_a_rising_market_pass_at_the_stated_rate():
    chance, trials = np.random.default_rng(7), 4_000 if SOAK else 200
    found = [luck(rising(chance), holding(chance.integers(0, 2, BARS // 5).repeat(5))) for _ in range(trials)]
    found = [each for each in found if each.shifts]  # a few wait too long for their first trade
    assert len(found) > 0.99 * trials
    p_values = np.array([each.p_value for each in found])
    assert np.mean([each.gain_pct > 0 for each in found]) > 0.95
    for bar in (0.05, 0.25, 0.5):
        rate = np.mean([int(bar * (each.shifts + 1)) / (each.shifts + 1) for each in found])  # p moves in whole shifts
        print(f"At {bar}, {np.mean(p_values <= bar):.2%} pass, and {rate:.2%} should.")
        assert np.mean(p_values <= bar) == pytest.approx(rate, abs=3 * np.sqrt(bar * (1 - bar) / trials))


@pytest.mark.skipif(not SOAK, reason="It takes thousands of runs. Set BACKTAPE_SOAK=1.")
@pytest.mark.parametrize(("sign", "least", "most"), [(1, 0, 0.01), (-1, 0.05, 0.12)])
def test_rules_that_follow_or_fade_past_prices_stray_from_the_rate_on_a_short_run(sign, least, most):
    chance, p_values = np.random.default_rng(7), []
    for _ in range(1_000):
        closes = 100 * np.exp(np.cumsum(chance.normal(0, 0.01, 251)))
        bars = [(a, max(a, b), min(a, b), b) for a, b in itertools.pairwise(closes.tolist())]
        sides = sign * np.sign(closes[21:] - closes[1:-20])
        p_values.append(luck(bars, holding([0] * 20 + sides.tolist())).p_value or 1)
    passing = np.mean(np.array(p_values) <= 0.05)
    print(f"With the sign {sign}, {passing:.1%} pass.")
    assert least <= passing <= most


@pytest.mark.parametrize(("sign", "p_value"), [(1, 1 / (BARS - 1)), (-1, 1)])
def test_an_agent_that_is_told_the_next_bar_beats_every_shift(sign, p_value):
    bars = rising(np.random.default_rng(1))
    found = luck(bars, holding(foresight(bars, sign)))
    assert (found.p_value, found.shifts) == (p_value, BARS - 2)
    assert found.gain_pct * sign > 20


def test_a_split_is_no_move_and_a_dividend_is_a_gain():
    actions = [CorporateAction("BTC", hour(20), split=2), CorporateAction("BTC", hour(30), dividend=1)]
    found = luck([100] * 20 + [50] * 60, holding([0] * 10 + [1] * 30 + [0]), actions=actions)
    assert found.gain_pct == pytest.approx(0.5 * 2)


def test_the_wait_for_a_first_trade_is_no_timing():
    bars, sides = rising(np.random.default_rng(2)), [1, 1, 0, 0, 0] * 20
    crash = [(400, 400, 100, 100)] * 20
    assert luck([*crash, *bars], holding([0] * 20 + sides)).p_value == luck(bars, holding(sides)).p_value


def test_a_stopped_loss_is_counted():
    bars = [100] * 10 + [(100, 100, 90, 90)] + [90] * 60
    assert luck(bars, {5: lambda ctx: ctx.buy(qty=100, stop_loss=91)}).gain_pct == pytest.approx(-10)


def test_a_symbol_that_lists_late_is_shifted_within_its_own_life():
    late = [(100 * 1.01**n, 101 * 1.01**n, 100 * 1.01**n, 101 * 1.01**n) for n in range(30)]
    new = holding([0] * 75 + [1] * 10 + [0], "NEW")

    def step(ctx):
        new(ctx)
        return ctx.position("OLD") or ctx.buy("OLD", 1)

    found = luck({"OLD": [100] * BARS, "NEW": [None] * 70 + late}, step)
    assert found.p_value == 1


@pytest.mark.parametrize(
    ("count", "agent", "words"),
    [
        (49, holding([1, 0] * 9), "too short"),
        (60, {}, "never traded"),
        (60, first(lambda c: c.buy(qty=1)), "only once"),
    ],
)
def test_a_run_with_no_timing_to_test_gets_no_figure(count, agent, words):
    found = luck(rising(np.random.default_rng(1), count), agent)
    assert (found.p_value, found.gain_pct, words in found.verdict) == (None, None, True)

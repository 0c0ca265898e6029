"""Unless stated: 1,000 of cash behind 100 units entered at 100, with a maintenance margin of 5%."""

import pytest

from support.harness import first, hour, play, rate

TERMS = {"cash": 1_000.0, "leverage": 15.0, "maintenance_margin": 0.05}
LONG_LEVEL = 9_000 / 95  # where 1000 + 100 (p - 100) = 5 p
SHORT_LEVEL = 11_000 / 105


def hold(bars, side="buy", terms=None, **levels):
    return play([100, *bars], first(lambda ctx: getattr(ctx, side)(qty=100, **levels)), **TERMS | (terms or {}))


@pytest.mark.parametrize(
    ("side", "bars", "bar", "price"),
    [
        ("buy", [100, (99, 99, 90, 98)], 2, LONG_LEVEL),
        ("sell", [100, (101, 110, 101, 102)], 2, SHORT_LEVEL),
        ("buy", [(100, 100, 90, 98)], 1, LONG_LEVEL),
        ("buy", [100, (93, 100, 92, 100)], 2, 93),
        ("sell", [100, (107, 108, 100, 100)], 2, 107),
        ("buy", [100, 99, 98, 97, 96, 95, (95, 95, 94.7, 95)], 7, LONG_LEVEL),
    ],
)
def test_liquidation_is_where_equity_meets_maintenance_or_at_the_open_after_a_gap(side, bars, bar, price):
    played = hold(bars, side)
    assert played.fills[1:] == [(bar, "sell" if side == "buy" else "buy", pytest.approx(price))]
    assert played.equity == pytest.approx(1_000 - 100 * abs(price - 100))
    assert (played.metrics["liquidations"], played.trades[0].exit_kind) == (1, "liquidation")


@pytest.mark.parametrize(("side", "bar"), [("buy", (100, 150, 94.74, 100)), ("sell", (100, 104.76, 50, 100))])
def test_a_near_miss_is_no_liquidation(side, bar):
    assert hold([bar], side).of("liquidation") == []


def test_it_costs_the_taker_fee_and_the_penalty_and_no_slippage():
    costs = {"taker_bps": 10.0, "liquidation_penalty_bps": 50.0, "slippage_bps": 10.0}
    played = hold([100, 94], terms=costs)
    fill = played.of("fill")[-1]
    assert (fill.price, float(fill.fee), fill.slippage, played.field("liquidation", "penalty")) == (94, 56.4, 0, [47])
    assert played.equity == pytest.approx(1_000 - 10.01 - 610 - 56.4)


@pytest.mark.parametrize(("stop", "kind", "price"), [(96, "stop_loss", 96), (93, "liquidation", LONG_LEVEL)])
def test_the_nearer_of_a_stop_and_liquidation_comes_first(stop, kind, price):
    played = hold([100, (100, 100, 80, 80)], stop_loss=stop)
    assert [(fill.kind, float(fill.price)) for fill in played.of("fill")[1:]] == [(kind, pytest.approx(price))]
    assert not played.engine.broker.orders


def test_a_take_profit_in_the_same_bar_makes_a_liquidation_ambiguous():
    assert hold([100, (100, 120, 80, 100)], take_profit=110).field("fill", "ambiguous") == [False, True]


@pytest.mark.parametrize(
    ("bar", "ambiguous"), [((100, 103, 90, 101), True), ((100, 120, 95, 110), True), ((100, 103, 90, 91), False)]
)
def test_so_does_a_low_that_may_have_come_before_the_entry(bar, ambiguous):
    assert hold([bar], stop=102).field("fill", "ambiguous") == [False, ambiguous]


def test_the_level_comes_from_the_average_entry_and_not_the_last_order():
    steps = {0: lambda ctx: ctx.buy(qty=50), 1: lambda ctx: ctx.buy(qty=50)}
    played = play([100, 95, 105, (105, 105, 80, 80)], steps, **TERMS)
    assert played.fills[-1] == (3, "sell", pytest.approx(LONG_LEVEL))


@pytest.mark.parametrize(("low", "liquidated_at"), [(0.00002750, []), (0.00002, [LONG_LEVEL * 2.854e-7])])
def test_a_tiny_price_is_like_any_other(low, liquidated_at):
    price = 0.00002854
    played = play([price, (price, price, low, price)], first(lambda ctx: ctx.buy(notional=10_000)), **TERMS)
    assert [float(level) for level in played.field("liquidation", "price")] == pytest.approx(liquidated_at, abs=1e-15)


def test_equity_ends_at_zero_and_the_shortfall_is_recorded():
    played = hold([100, 80, 120])
    assert (played.equity, played.field("shortfall", "amount")) == (0, [1_000])
    assert played.report.curve.equity.tolist() == [1_000, 1_000, 0, 0]
    assert (played.metrics["max_drawdown_pct"], played.metrics["cagr"]) == (100, -1)


def test_a_stop_that_slips_beyond_the_account_leaves_a_shortfall_too():
    played = hold([(100, 100, 99, 99), (99, 99, 90, 90)], limit=99.5, stop_loss=96, terms={"slippage_bps": 1_000.0})
    assert (played.equity, played.field("shortfall", "amount"), played.of("liquidation")) == (0, [310], [])


def test_funding_alone_can_exhaust_the_margin():
    played = hold([100] * 4, terms={"funding": [rate(3, 0.06)]})
    assert [(fill.kind, fill.filled_at) for fill in played.of("fill")[1:]] == [("liquidation", hour(3))]


def pair(a_bars, b_bars):
    entries = first(lambda ctx: (ctx.buy("A", 50), ctx.sell("B", 50), ctx.buy("A", 1, limit=10)))
    return play({"A": [100, 100, *a_bars], "B": [100, 100, *b_bars]}, entries, **TERMS)


def test_symbols_move_together_to_their_adverse_extremes():
    played = pair([(100, 100, 92, 100)], [(100, 108, 100, 100)])  # neither would do it alone
    assert played.fills[2:] == [(2, "sell", 95), (2, "buy", 105)]
    assert (played.equity, played.field("order_cancelled", "reason")) == (500, ["liquidation"])


def test_one_positions_profit_stands_behind_anothers_loss():
    assert pair([70], [70]).of("liquidation") == []


def test_a_symbol_without_a_bar_stays_at_its_last_close():
    played = pair([(100, 100, 80, 100), 100], [None, 100])
    assert played.fills[2:] == [(2, "sell", pytest.approx(4_250 / 47.5)), (2, "buy", 100)]


def test_several_symbols_leave_one_shortfall_net_of_all_of_them():
    played = pair([50], [90])
    assert (played.equity, played.field("shortfall", "amount")) == (0, [1_000])


def among_many(last_bar, later_step=None, **settings):
    """Ten positions of 10, of which only A moves."""
    bars = {symbol: [100, 100, last_bar if symbol == "A" else 100] for symbol in "ABCDEFGHIJ"}
    return play(bars, {0: lambda ctx: [ctx.buy(each, 10) for each in bars], 1: later_step}, **TERMS | settings)


@pytest.mark.parametrize(("low", "liquidations"), [(47.3, 10), (47.4, 0)])
def test_one_of_many_positions_can_sink_the_account_with_a_wick(low, liquidations):
    assert among_many((100, 100, low, 100)).metrics["liquidations"] == liquidations


@pytest.mark.parametrize(
    ("bar", "qty", "event", "count"),
    [
        (100, 51, "action_rejected", 1),
        (100, 50, "fill", 11),
        (99, 50, "order_cancelled", 1),
        ((100, 100, 99, 100), 50, "fill", 11),
    ],
)
def test_many_positions_all_count_toward_the_funds_for_one_more(bar, qty, event, count):
    assert len(among_many(bar, lambda ctx: ctx.buy("B", qty)).of(event)) == count

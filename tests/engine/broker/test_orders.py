"""Market, limit, stop and bracket orders. Each case is written for a buyer, and mirrored about 100 for a seller."""

from decimal import Decimal

import pytest

from support.harness import first, hour, mirrored, play, table

both_sides = pytest.mark.parametrize("side", ["buy", "sell"])


def trade(side, bars, qty=1, broker=None, **levels):
    """Places one order at a close of 100."""
    levels = {name: mirrored(side, level) for name, level in levels.items()}
    order = first(lambda ctx: getattr(ctx, side)(qty=qty, **levels))
    return play([100, *mirrored(side, bars)], order, **broker or {})


def seen_by_buyer(side, played):
    return [(bar, mirrored(side, price)) for bar, _, price in played.fills]


ENTRIES = {
    "a market order takes the next open": ({}, [(103, 110, 95, 99)], [(1, 103)], "taker"),
    "a market order waits out a gap in the data": ({}, [None, None, 107], [(3, 107)], "taker"),
    "a marketable limit takes the open": ({"limit": 99}, [(90, 100, 85, 95)], [(1, 90)], "taker"),
    "a limit at the open is marketable": ({"limit": 99}, [(99, 101, 99, 100)], [(1, 99)], "taker"),
    "a limit that is traded through fills at its level": ({"limit": 99}, [(100, 101, 90, 92)], [(1, 99)], "maker"),
    "a touch does not fill a limit": ({"limit": 99}, [(100, 101, 99, 100), 99], [], None),
    "a resting limit gets no better price from a gap": ({"limit": 99}, [100, (90, 91, 89, 90)], [(2, 99)], "maker"),
    "a limit that the first open left behind rests": ({"limit": 102}, [105, (104, 104, 95, 96)], [(2, 102)], "maker"),
    "a stop fills at its trigger": ({"stop": 105}, [(100, 120, 99, 118)], [(1, 105)], "taker"),
    "a touch fires a stop": ({"stop": 105}, [(100, 105, 99, 101)], [(1, 105)], "taker"),
    "a stop waits for its trigger": ({"stop": 105}, [(100, 104, 80, 101)], [], None),
    "a stop that is gapped fills at the open": ({"stop": 105}, [100, (150, 160, 140, 150)], [(2, 150)], "taker"),
    "a stop that is passed already takes the open": ({"stop": 95}, [(101, 102, 90, 91)], [(1, 101)], "taker"),
}


@both_sides
@pytest.mark.parametrize(("levels", "bars", "fills", "liquidity"), ENTRIES.values(), ids=ENTRIES)
def test_entries(side, levels, bars, fills, liquidity):
    played = trade(side, bars, **levels)
    assert seen_by_buyer(side, played) == fills
    assert played.field("fill", "liquidity") == [liquidity] * len(fills)


# With a take-profit at 110 and a stop-loss at 95: the entry, the bars, the fills, and whether the trade is ambiguous.
BRACKETS = {
    "take-profit": ({}, [100, (101, 112, 99, 105)], [(1, 100), (2, 110)], False),
    "a touch is no take-profit": ({}, [100, (101, 110, 99, 105)], [(1, 100)], False),
    "stop-loss": ({}, [100, (99, 101, 90, 92)], [(1, 100), (2, 95)], False),
    "stop-loss in the entry bar": ({}, [(100, 101, 94, 100)], [(1, 100), (1, 95)], False),
    "take-profit in a bar entered at its open": ({}, [(100, 111, 99, 100)], [(1, 100), (1, 110)], False),
    "both in one bar": ({}, [100, (109, 111, 94, 111)], [(1, 100), (2, 95)], True),
    "both in the entry bar": ({}, [(100, 111, 94, 105)], [(1, 100), (1, 95)], True),
    "a take-profit crossed at the open wins": ({}, [100, (112, 113, 90, 91)], [(1, 100), (2, 110)], False),
    "a stop-loss crossed at the open wins": ({}, [100, (92, 115, 90, 114)], [(1, 100), (2, 92)], False),
    "an entry beyond its stop-loss is out at once": ({}, [(90, 99, 89, 98)], [(1, 90), (1, 90)], False),
    "an entry beyond its take-profit is out at once": ({}, [(115, 116, 90, 91)], [(1, 115), (1, 115)], False),
    "no exit before the entry": ({"stop": 105}, [(100, 101, 90, 100), 100], [], False),
    "a high that may precede a limit entry": ({"limit": 98}, [(100, 115, 97, 99)], [(1, 98)], True),
    "and the take-profit in the bar after": ({"limit": 98}, [(100, 115, 97, 99), 114], [(1, 98), (2, 110)], True),
    "a close beyond the take-profit": ({"limit": 98}, [(100, 115, 97, 114)], [(1, 98), (1, 110)], False),
    "a close at the take-profit is not through it": ({"limit": 98}, [(100, 115, 97, 110)], [(1, 98)], True),
    "a take-profit beyond a stop entry": ({"stop": 102}, [(100, 115, 99, 101)], [(1, 102), (1, 110)], False),
    "but not if the low may come between": ({"stop": 102}, [(100, 115, 94, 114)], [(1, 102), (1, 95)], True),
    "a stop-limit at its trigger": ({"stop": 102, "limit": 103}, [(100, 115, 99, 101)], [(1, 102), (1, 110)], False),
    "a limit entry and its stop-loss": ({"limit": 98}, [(100, 101, 94, 99)], [(1, 98), (1, 95)], False),
    "a low that may precede a stop entry": ({"stop": 102}, [(100, 108, 94, 107)], [(1, 102), (1, 95)], True),
    "the same with the high nearer": ({"stop": 102}, [(100, 103, 94, 101)], [(1, 102), (1, 95)], True),
    "a close beyond the stop-loss leaves no doubt": ({"stop": 102}, [(100, 103, 93, 94)], [(1, 102), (1, 95)], False),
}


@both_sides
@pytest.mark.parametrize(("entry", "bars", "fills", "ambiguous"), BRACKETS.values(), ids=BRACKETS)
def test_brackets(side, entry, bars, fills, ambiguous):
    played = trade(side, bars, take_profit=110, stop_loss=95, **entry)
    assert seen_by_buyer(side, played) == fills
    assert played.metrics["ambiguous_fills"] == ambiguous
    assert played.field("order_cancelled", "reason") == ["other_exit_filled"] * (len(fills) == 2)


def test_a_buy_stop_at_105_fills_at_an_open_of_200():
    assert trade("buy", [200], stop=105).fills == [(1, "buy", 200)]


COSTS = {"maker_bps": 2.0, "taker_bps": 5.0, "slippage_bps": 10.0, "slippage_bps_per_million": 20.0, "cash": 1e7}


@pytest.mark.parametrize(
    ("side", "levels", "bar", "price", "fee", "slippage"),
    [
        ("buy", {}, 100, "100.2", "250.5", "1000"),  # 10 bp, and 20 bp for each million of 500,000
        ("sell", {}, 100, "99.8", "249.5", "1000"),
        ("buy", {"stop": 110}, (100, 120, 100, 120), "110.231", "275.5775", "1155"),
        ("buy", {"limit": 101}, 100, "100.2", "250.5", "1000"),
        ("buy", {"limit": 100.1}, 100, "100.1", "250.25", "500"),
        ("sell", {"limit": 100}, 100, "100", "250", "0"),
        ("buy", {"limit": 90}, (100, 100, 80, 80), "90", "90", "0"),
    ],
)
def test_fees_and_slippage(side, levels, bar, price, fee, slippage):
    (fill,) = trade(side, [bar], qty=5_000, broker=COSTS, **levels).of("fill")
    assert (fill.price, fill.fee, fill.slippage) == (Decimal(price), Decimal(fee), Decimal(slippage))


def test_a_negative_maker_fee_is_paid_out():
    assert trade("buy", [(100, 100, 80, 90)], qty=10, broker={"maker_bps": -10.0}, limit=90).equity == 10_000.9


def test_cash_is_rounded_half_even_to_eight_places():
    played = play([1, 1], first(lambda ctx: (ctx.buy(qty=0.00025), ctx.buy(qty=0.00035))), taker_bps=1.0)
    assert played.field("fill", "fee") == [Decimal("0.00000002"), Decimal("0.00000004")]


def test_market_orders_fill_in_the_order_placed():
    played = play(
        {"A": [10, 11], "B": [20, 21]}, first(lambda ctx: (ctx.buy("B", 1), ctx.sell("A", 1), ctx.buy("B", 2)))
    )
    assert played.fills == [(1, "buy", 21), (1, "sell", 11), (1, "buy", 21)]


def test_resting_orders_fill_in_the_order_that_the_price_meets_them():
    played = play([100, (100, 100, 80, 80)], first(lambda ctx: [ctx.buy(qty=1, limit=at) for at in (85, 95, 90)]))
    assert [price for _, _, price in played.fills] == [95, 90, 85]


def test_a_fill_is_known_at_the_close_and_dated_to_the_open_only_if_it_happened_there():
    played = trade("buy", [(100, 101, 90, 92)], stop_loss=95)
    assert [(fill.at, fill.filled_at) for fill in played.of("fill")] == [(hour(2), hour(1)), (hour(2), hour(2))]


def test_at_the_end_a_position_is_valued_at_the_last_close_and_a_last_order_never_fills():
    played = play([100, 100, (100, 130, 100, 120)], {0: lambda ctx: ctx.buy(qty=2), 2: lambda ctx: ctx.close()})
    assert (played.fills, played.equity, played.events[-1].cash) == ([(1, "buy", 100)], 10_040, 10_000)


def test_shorting_creates_no_money():
    played = play([100, 100, 110], {0: lambda ctx: ctx.sell(qty=10), 1: lambda ctx: (ctx.cash, ctx.equity)})
    assert (played.results[1], played.equity) == ((10_000, 10_000), 9_900)


def test_adding_averages_the_entry_and_reducing_keeps_it():
    steps = {0: lambda ctx: ctx.buy(qty=1), 1: lambda ctx: ctx.buy(qty=3), 2: lambda ctx: ctx.sell(qty=2)}
    position, cash = play([100, 100, 120, 130], steps | {3: lambda ctx: (ctx.position(), ctx.cash)}).results[-1]
    assert (position.qty, position.entry_price, cash) == (2, 115, 10_030)


@pytest.mark.parametrize("leave", [lambda ctx: ctx.close(), lambda ctx: ctx.sell(qty=2)], ids=["close", "reverse"])
def test_exits_end_with_their_position(leave):
    steps = {0: lambda ctx: ctx.buy(qty=1, take_profit=110, stop_loss=95), 1: leave}
    played = play([100, 100, 100, (100, 120, 80, 100)], steps)
    assert played.fills == [(1, "buy", 100), (2, "sell", 100)]
    assert played.field("order_cancelled", "reason") == ["position_closed"] * 2


def test_an_exit_sells_no_more_than_is_left():
    steps = {0: lambda ctx: ctx.buy(qty=5, stop_loss=95), 1: lambda ctx: ctx.sell(qty=3)}
    assert play([100, 100, 100, (100, 100, 90, 90)], steps).field("fill", "qty") == [5, 3, 2]


def test_a_reversals_exits_cover_the_new_position_only():
    steps = {0: lambda ctx: ctx.buy(qty=2), 1: lambda ctx: ctx.sell(qty=5, stop_loss=105)}
    assert play([100, 100, (100, 110, 100, 110)], steps).field("fill", "qty") == [2, 5, 3]


def test_a_close_never_opens_a_position():
    steps = {0: lambda ctx: ctx.buy(qty=1, stop_loss=95), 1: lambda ctx: (ctx.close(), ctx.close())}
    assert play([100, 100, 90], steps).fills == [(1, "buy", 100), (2, "sell", 90)]


def test_a_protective_stop_survives_the_reversal_that_is_placed_before_it():
    """The stop is below the minimum notional, so the gate lets it through only to reduce the short."""
    steps = {0: lambda ctx: ctx.buy(qty=2), 1: lambda ctx: (ctx.sell(qty=3), ctx.buy(qty=1, stop=105))}
    played = play([100, 100, 100, (100, 110, 100, 110)], steps, risk={"min_notional_usd": 150})
    assert played.fills == [(1, "buy", 100), (2, "sell", 100), (3, "buy", 105)]


def test_a_position_read_as_a_float_closes_without_dust():
    steps = {
        0: lambda ctx: (ctx.buy(notional=1_000), ctx.buy(qty=1 / 30_000)),
        1: lambda ctx: ctx.sell(qty=ctx.position().qty),
        2: lambda ctx: ctx.position().qty,
    }
    assert play([3, 3, 3], steps).results[-1] == 0


@pytest.mark.parametrize(
    ("choose", "left"),
    [
        (lambda ctx: 1, [2, 3]),
        (lambda ctx: ctx.orders[1], [1, 3]),
        (lambda ctx: "A", [3]),
        (lambda ctx: None, []),
    ],
    ids=["by id", "by order", "by symbol", "all"],
)
def test_cancelling(choose, left):
    steps = {0: lambda ctx: [ctx.buy(symbol, 1, limit=9) for symbol in "AAB"], 1: lambda ctx: ctx.cancel(choose(ctx))}
    assert play({"A": [10, 10, 5], "B": [10, 10, 5]}, steps).field("fill", "order_id") == left


def test_an_order_does_not_meet_a_slower_bar_that_opened_before_it():
    bars = {"FAST": [1] * 6, "SLOW": table([10, 20, 30], length_ms=hour(2) - hour(0))}
    played = play(bars, {2: lambda ctx: ctx.buy("SLOW", 1)})
    assert [(fill.price, fill.filled_at) for fill in played.of("fill")] == [(30, hour(4))]


def test_an_order_cannot_be_taken_back_from_a_slower_bar_that_is_under_way():
    bars = {"FAST": [1] * 4, "SLOW": table([10, 20], length_ms=hour(2) - hour(0))}
    played = play(bars, {1: lambda ctx: ctx.buy("SLOW", 1), 2: lambda ctx: ctx.cancel("SLOW")})
    assert ("under way" in played.results[1].reason, played.field("fill", "price")) == (True, [20])


def test_an_order_can_be_cancelled_in_a_gap():
    steps = {0: lambda ctx: ctx.buy("B", 1), 1: lambda ctx: ctx.cancel("B")}
    assert play({"A": [1] * 3, "B": [1, None, 1]}, steps).fills == []

import pytest

from backtape.events.ticks import FundingRate
from support.harness import first, hour, play, rate

BUY = first(lambda ctx: ctx.buy(qty=10))


def payments(played):
    return [(float(paid.qty), float(paid.price), float(paid.amount)) for paid in played.of("funding")]


@pytest.mark.parametrize(
    ("side", "value", "amount"), [("buy", 0.01, -10), ("buy", -0.01, 10), ("sell", 0.01, 10), ("sell", -0.01, -10)]
)
def test_longs_pay_a_positive_rate_and_shorts_a_negative_one(side, value, amount):
    played = play([100, 100], first(lambda ctx: getattr(ctx, side)(qty=10)), funding=[rate(2, value)])
    assert played.field("funding", "amount") == [amount]
    assert (played.equity, played.metrics["total_funding_usd"]) == (10_000 + amount, -amount)


@pytest.mark.parametrize(
    ("stamp", "expected"),
    [
        (hour(0), []),
        (hour(1), []),  # the order is placed at this close, and fills after it
        (hour(1) + 7, []),  # floored to the second
        (hour(1.5), [(10, 101, -10.1)]),
        (hour(2), [(10, 104, -10.4)]),
        (hour(2) + 999, [(10, 104, -10.4)]),
        (hour(2) + 1_000, [(10, 104, -10.4)]),  # in the gap: the last close
        (hour(3.5), [(10, 110, -11)]),
        (hour(4.5), []),
    ],
)
def test_a_stamp_decides_the_price(stamp, expected):
    bars = [100, (101, 105, 99, 104), None, (110, 120, 110, 120)]
    assert payments(play(bars, BUY, funding=[FundingRate("BTC", stamp, 0.01)])) == expected


def test_every_row_settles_once_whatever_the_schedule():
    stamps = [1.25, 1.5, 2, 3, 3.1, 11]
    played = play([100] * 12, BUY, funding=[rate(at, 0.001) for at in stamps])
    assert played.field("funding", "settled_at") == [hour(at) for at in stamps]
    assert played.equity == 9_994


def test_each_payment_is_on_the_size_held_then():
    steps = BUY | {1: lambda ctx: ctx.buy(qty=20), 2: lambda ctx: ctx.sell(qty=35)}
    played = play([100] * 4, steps, funding=[rate(at, 0.01) for at in (2, 3, 4)])
    assert played.field("funding", "amount") == [-10, -30, 5]


def test_a_position_stopped_out_in_a_bar_pays_inside_it_and_not_at_its_close():
    entry = first(lambda ctx: ctx.buy(qty=10, stop_loss=95))
    played = play([100, (100, 100, 90, 90)], entry, funding=[rate(1.5, 0.01), rate(2, 0.01)])
    assert payments(played) == [(10, 100, -10)]
    assert [(trade.pnl_usd, trade.funding_usd) for trade in played.trades] == [(-60, 10)]


def test_a_position_entered_in_a_bar_pays_at_its_close_and_not_inside_it():
    entry = first(lambda ctx: ctx.buy(qty=10, limit=95))
    played = play([100, (100, 100, 90, 90)], entry, funding=[rate(1.5, 0.01), rate(2, 0.01)])
    assert payments(played) == [(10, 90, -9)]


def test_a_position_closed_after_a_gap_pays_for_the_gap():
    played = play([100, 100, None, 100], BUY | {1: lambda ctx: ctx.close()}, funding=[rate(3, 0.01), rate(3.5, 0.01)])
    assert played.field("funding", "settled_at") == [hour(3)]


def test_a_rate_touches_its_own_symbol_only():
    bars = {"A": [100] * 3, "B": [100] * 3}
    played = play(bars, first(lambda ctx: ctx.buy("A", 1)), funding=[rate(2, 0.5, "B"), rate(3, 0.01, "A")])
    assert played.equity == 9_999


def test_the_agent_sees_a_rate_once_it_has_settled_and_been_paid():
    def look(ctx):
        ctx.position() or ctx.buy(qty=10)
        return [each.rate for each in ctx.funding(n=5)], ctx.cash

    assert play([100] * 3, look, funding=[rate(2.5, 0.01)]).results == [([], 10_000), ([], 10_000), ([0.01], 9_990)]

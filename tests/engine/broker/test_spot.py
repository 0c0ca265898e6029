"""Cash accounts, splits and dividends."""

import pytest

from backtape.events.ticks import CorporateAction
from support.harness import first, hour, play

BUY = first(lambda ctx: ctx.buy(qty=10))
AT_FILL = {"check_funds": False}


def action(at_hour, **what):
    return [CorporateAction("BTC", hour(at_hour), **what)]


def test_cash_pays_the_whole_notional_and_nothing_is_liquidated():
    played = play([1_000, 1_000, 1], BUY | {2: lambda ctx: (ctx.cash, ctx.equity)}, kind="spot")
    assert (played.results[-1], played.of("liquidation")) == ((0, 10), [])


@pytest.mark.parametrize("kind", ["spot", "perp"])
def test_an_order_that_cannot_be_paid_for_at_its_fill_is_cancelled(kind):
    played = play([1_000, 1_001], BUY, kind=kind)
    (cancelled,) = played.of("order_cancelled")
    assert (played.fills, cancelled.reason) == ([], "funds")
    assert cancelled.detail == "the account is 10.00 short of paying for 10 at 1001"


def test_without_the_gates_check_a_cheaper_open_lets_an_order_through():
    assert play([1_100, 1_000], BUY, kind="spot", risk=AT_FILL).fills == [(1, "buy", 1_000)]


@pytest.mark.parametrize(("risk", "sold", "refused"), [({}, [], 1), (AT_FILL, [10], 0)])
def test_spot_is_long_only(risk, sold, refused):
    played = play([100] * 3, BUY | {1: lambda ctx: ctx.sell(qty=11)}, kind="spot", risk=risk)
    assert (played.field("fill", "qty")[1:], len(played.of("action_rejected"))) == (sold, refused)


def test_a_sale_pays_for_a_purchase_that_is_placed_after_it():
    steps = {0: lambda ctx: ctx.buy("A", 100), 1: lambda ctx: [ctx.buy("B", 100), ctx.close("A"), ctx.buy("B", 100)]}
    played = play({"A": [100] * 3, "B": [100] * 3}, steps, kind="spot")
    assert [verdict.rule for verdict in played.results[1]] == ["funds", None, None]
    assert played.field("fill", "symbol") == ["A", "A", "B"]


@pytest.mark.parametrize(
    ("lot", "size", "qty"),
    [
        (1.0, {"notional": 1_000}, [33]),
        (0.1, {"qty": 0.1 + 0.2}, [0.3]),
        (1.0, {"qty": 1.5}, []),
        (50.0, {"notional": 1_000}, []),
    ],
)
def test_quantities_are_whole_lots(lot, size, qty):
    played = play([30, 30], first(lambda ctx: ctx.buy(**size)), kind="spot", lot=lot)
    assert [float(each) for each in played.field("fill", "qty")] == qty
    assert played.field("action_rejected", "rule") == ([] if qty else ["shape"])


@pytest.mark.parametrize("kind", ["spot", "perp"])
def test_a_split_changes_the_count_and_not_the_value(kind):
    steps = {0: lambda ctx: ctx.buy(qty=10, take_profit=120, stop_loss=90), 2: lambda ctx: ctx.position()}
    played = play([100, 100, 25, (25, 31, 25, 31)], steps, kind=kind, actions=action(2, split=4))
    assert (played.results[1].qty, played.results[1].entry_price) == (40, 25)
    assert played.report.curve.equity.tolist() == [10_000, 10_000, 10_000, 10_200]
    assert [(trade.qty, trade.entry_price, trade.exit_price, trade.pnl_usd) for trade in played.trades] == [
        (40, 25, 30, 200)
    ]
    assert played.metrics["buy_and_hold_return_pct"] == pytest.approx(24)


def test_an_order_placed_the_night_before_a_split_is_for_the_same_value():
    played = play([100, 50], BUY, kind="spot", actions=action(1, split=2))
    assert played.field("fill", "qty") == [20]


def test_a_reverse_split_by_a_third_leaves_whole_shares():
    steps = {0: lambda ctx: ctx.buy(qty=3), 2: lambda ctx: ctx.position().qty}
    assert play([10, 10, 30], steps, kind="spot", actions=action(2, split=1 / 3)).results[-1] == 1


def test_history_and_indicators_are_restated_at_a_split_and_not_before():
    def look(ctx):
        return [bar.close for bar in ctx.bars(9)], ctx.sma(2), ctx.sma(1, interval="2h")

    played = play([100, 100, 50], look, kind="spot", actions=action(2, split=2))
    assert played.results[1:] == [([100, 100], 100, 100), ([50, 50, 50], 50, 50)]


@pytest.mark.parametrize(
    ("steps", "paid"),
    [(BUY, [20]), (BUY | {1: lambda ctx: ctx.close()}, [20]), ({1: BUY[0]}, [])],
    ids=["held", "sold on the day", "bought on the day"],
)
def test_a_dividend_goes_to_whoever_held_the_night_before(steps, paid):
    played = play([100, 100, 98], steps, kind="spot", actions=action(2, dividend=2))
    assert (played.field("dividend", "amount"), played.equity) == (paid, 10_000)
    assert played.metrics["buy_and_hold_return_pct"] == 0


def test_a_short_pays_the_dividend():
    played = play([100, 100, 98], first(lambda ctx: ctx.sell(qty=10)), actions=action(2, dividend=2))
    assert (played.metrics["total_dividends_usd"], played.equity) == (-20, 10_000)

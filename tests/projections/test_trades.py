import pandas as pd
import pytest
from msgspec.structs import asdict

from backtape.projections.books import Trade
from backtape.projections.frames import equity_frame, table_frame
from support.harness import first, hour, play, rate


def orders(*quantities):
    return {index: lambda ctx, q=q: (ctx.buy if q > 0 else ctx.sell)(qty=abs(q)) for index, q in enumerate(quantities)}


def test_a_trade_runs_from_flat_to_flat_net_of_fees_and_funding():
    played = play([100, 100, 120, 130, 150], orders(1, 3, -2, -2), taker_bps=100.0, funding=[rate(3, 0.01)])
    assert [asdict(trade) for trade in played.trades] == [
        {
            "symbol": "BTC",
            "side": "long",
            "opened_at": hour(1),
            "closed_at": hour(4),
            "qty": 4,
            "entry_price": 115,
            "exit_price": 140,
            "pnl_usd": 85,
            "return_pct": pytest.approx(85 / 4.6),
            "fees_usd": 10.2,
            "funding_usd": 4.8,
            "exit_kind": "market",
            "tag": None,
            "exit_tag": None,
            "borrow_fees_usd": 0,
            "ambiguous": False,
            "entry_order_id": 1,
            "exit_order_id": 4,
        }
    ]


def test_a_reversal_ends_one_trade_and_shares_its_fee_with_the_next():
    played = play([100, 100, 110, 90], orders(1, -4), taker_bps=100.0)
    assert [(trade.side, trade.qty, trade.closed_at, trade.fees_usd, trade.pnl_usd) for trade in played.trades] == [
        ("long", 1, hour(2), 2.1, 7.9),
        ("short", 3, None, 3.3, -3.3),
    ]
    assert played.metrics["total_trades"] == 1


def test_a_payment_inside_a_bar_goes_to_the_trade_that_was_open_then():
    entries = first(lambda ctx: (ctx.buy(qty=1), ctx.sell(qty=2, stop=95)))
    played = play([100, (100, 100, 90, 90)], entries, funding=[rate(1.5, 0.01), rate(2, 0.01)])
    assert [(trade.side, trade.funding_usd) for trade in played.trades] == [("long", 1), ("short", -0.9)]


@pytest.mark.parametrize("quantities", [(), (1, -2)])
def test_frames_hold_floats_and_utc_times(quantities):
    report = play([100, 100, 90], orders(*quantities)).report
    trades, equity = table_frame(report.tables.trades, Trade), equity_frame(report.curve, 10_000)
    assert list(trades.columns) == list(Trade.__struct_fields__)
    assert trades["closed_at"].isna().tolist() == [False, True][: len(quantities)]
    assert str(trades["opened_at"].dt.tz) == "UTC" and equity.index[0] == pd.Timestamp("2025-01-06T01:00Z")
    assert equity["drawdown_pct"].tolist() == [0, 0, 0.1 if quantities else 0]

"""Each warning gives a count, a first instance and a remedy, and an ordinary run has none."""

import pytest

from backtape.events.benchmark import Benchmark
from backtape.events.times import DAY_MS
from backtape.projections.caveats.currencies import currency_caveats
from backtape.projections.prices import closes_of
from backtape.projections.report import Projector
from support.harness import mirrored, play, table

each_side = pytest.mark.parametrize("side", ["buy", "sell"])


def liquid(rows, volume=1e6):
    return [row and (*(row if isinstance(row, tuple) else (row,) * 4), volume) for row in rows]


def warnings_of(bars, agent, **settings):
    bars = {symbol: liquid(rows) for symbol, rows in bars.items()} if isinstance(bars, dict) else liquid(bars)
    return [text for text in play(bars, agent, **settings).report.summary.warnings if "No funding" not in text]


def order(side, **terms):
    return lambda ctx: getattr(ctx, side)(**terms)


def other(side):
    return "sell" if side == "buy" else "buy"


def test_a_refused_leg_is_named():
    def both(ctx):
        ctx.buy("A", notional=6_000)
        ctx.buy("B", notional=4_000)

    (warning,) = warnings_of({"A": [100] * 3, "B": [50] * 3}, {0: both}, kind="spot", taker_bps=4.5)
    assert warning.startswith("The gate refused 1 action under its rule 'funds'. First, at 2025-01-06T01:00:00Z: ")
    assert "Buy $4,000.00 of B" in warning and "ctx.rebalance" in warning


@each_side
@pytest.mark.parametrize("entry_is_filled", [True, False])
def test_an_exit_that_outlives_its_position_and_opens_another(side, entry_is_filled):
    def exits(ctx):
        order(other(side), qty=5, limit=mirrored(side, 110))(ctx)
        order(other(side), qty=5, stop=mirrored(side, 95))(ctx)

    enter = order(side, qty=5)
    steps = {0: enter, 1: exits} if entry_is_filled else {0: lambda ctx: (enter(ctx), exits(ctx))}
    (warning,) = warnings_of(mirrored(side, [100, 100, (100, 111, 100, 100), (100, 100, 94, 100)]), steps)
    assert warning.startswith("1 order placed as an exit opened a position instead. First, at 2025-01-06T04:00:00Z")
    assert f"left 5 {'short' if side == 'buy' else 'long'}" in warning and "ctx.protect" in warning


@each_side
@pytest.mark.parametrize("how", ["at once", "in two orders", "after a close", "by a stop"])
def test_a_reversal_that_was_meant_is_no_warning(side, how):
    back = order(other(side), qty=5)
    reverse = {
        "at once": order(other(side), qty=10),
        "in two orders": lambda ctx: (back(ctx), back(ctx)),
        "after a close": lambda ctx: (ctx.close(), back(ctx)),
        "by a stop": order(other(side), qty=10, stop=mirrored(side, 99)),
    }[how]
    assert warnings_of(mirrored(side, [100, 100, (100, 100, 98, 99), 99.5]), {0: order(side, qty=5), 1: reverse}) == []


@pytest.mark.parametrize("segment_bars", [1, 1_000])
def test_fills_above_their_bars_volume(segment_bars):
    steps = {0: order("buy", qty=9_000), 2: lambda ctx: ctx.close()}
    (warning,) = play(liquid([1] * 5, 100), steps, kind="spot", segment_bars=segment_bars).report.summary.warnings
    assert warning.startswith("2 fills took more than the whole volume of a bar. First, at 2025-01-06T02:00:00Z")
    assert "90 times the bar's volume of 100" in warning and "broker.max_volume_pct" in warning


def test_bars_that_give_no_volume_are_not_too_thin():
    assert play(liquid([1] * 3, 0), {0: order("buy", qty=9_000)}, kind="spot").report.summary.warnings == []


def test_a_holding_and_an_order_in_a_symbol_that_has_ended():
    steps = {0: lambda ctx: ctx.buy("DEAD", 95), 3: lambda ctx: ctx.close("DEAD")}
    held, stuck = warnings_of({"DEAD": [100, 100, 80], "LIVE": [100] * 8}, steps, kind="spot")
    assert held.startswith("94% of equity rests on a dead price, in 1 holding") and "on_data_end" in held
    assert "2025-01-06T03:00:00Z: the last bar of DEAD" in held
    assert stuck.startswith("1 order can never fill") and "order 2 in DEAD" in stuck


def test_a_symbol_that_trades_now_and_then_has_not_ended():
    bars = {"THIN": [100, 100, None, None, None, None, 100], "LIVE": [100] * 11}
    assert warnings_of(bars, {0: lambda ctx: ctx.buy("THIN", 95)}) == []


@each_side
@pytest.mark.parametrize(("last", "count"), [(50, 1), (100.5, 0), (120, 0)])
def test_an_open_loss_that_the_win_rate_hides(side, last, count):
    steps = {0: order(side, qty=90), 1: lambda ctx: ctx.close(), 3: order(side, qty=90)}
    found = warnings_of(mirrored(side, [100, 100, 101, 101, 101, last]), steps)
    assert len(found) == count
    assert all("win rate of 100%" in text and "open loss of 4,590.00, in 1 position" in text for text in found)


def test_an_open_position_with_no_closed_trade_misleads_nobody():
    assert (
        play(table(liquid([100, 100, 50]), DAY_MS), {0: order("buy", qty=9)}, kind="spot").report.summary.warnings == []
    )


@pytest.mark.parametrize(
    ("symbols", "named"),
    [
        ("EURUSD USDJPY", "EURUSD in USD, USDJPY in JPY"),
        ("BTC/USDT:USDT eth-btc", "BTC/USDT:USDT in USD, eth-btc in BTC"),
        ("PEPEUSDT ETHBTC", "PEPEUSDT in USD, ETHBTC in BTC"),
        ("AAPL VOD.L", "AAPL in USD, VOD.L in GBP"),
        ("BTCUSDT ETH-USD SOL/USDC", None),
        ("GBTC BRK.B CHEMISTRY AAPL BTC-USD", None),
        ("SAP.DE MC.PA", None),
    ],
)
def test_symbols_that_are_quoted_in_different_currencies(symbols, named):
    assert [named in text for text in currency_caveats(symbols.split())] == ([True] if named else [])


def test_only_the_currencies_that_were_traded_count():
    bars = {"EURUSD": [1.1] * 3, "USDJPY": [150] * 3}
    assert warnings_of(bars, {0: lambda ctx: ctx.buy("USDJPY", 1)}) == []
    assert "2 currencies" in warnings_of(bars, {0: lambda ctx: [ctx.buy(symbol, 1) for symbol in bars]})[0]


def test_a_target_that_reverses_is_no_warning():
    assert warnings_of([100] * 4, {0: lambda ctx: ctx.target(weight=0.5), 1: lambda ctx: ctx.target(weight=-0.5)}) == []


def test_a_target_below_one_lot():
    (warning,) = warnings_of([100] * 3, {0: lambda ctx: ctx.target(weight=0.001)}, lot=1)
    assert warning.startswith("1 target came to less than a lot")


def test_a_volume_cap_on_bars_with_no_volume():
    bars = {"A": liquid([1] * 4, 0), "B": liquid([1] * 4, 10)}
    played = play(bars, {0: lambda ctx: [ctx.buy(symbol, 50) for symbol in bars]}, kind="spot", max_volume_pct=10)
    (warning,) = played.report.summary.warnings
    assert warning.startswith("No order can fill in 1 symbol") and "order 1 in A" in warning


def test_a_payout_at_the_end_of_the_data_uses_hindsight():
    bars = {"DEAD": [100, 100, 80], "LIVE": [100] * 8}
    (warning,) = warnings_of(bars, {0: lambda ctx: ctx.buy("DEAD", 95)}, kind="spot", on_data_end="close")
    assert "uses hindsight" in warning and "sold 95 DEAD at 80" in warning


@pytest.mark.parametrize(("rows", "side"), [([None] * 30 + [100] * 30, "before"), ([100] * 30 + [None] * 30, "after")])
def test_a_benchmark_among_the_symbols_that_covers_only_part_of_the_run(rows, side):
    played = play({"A": [100] * 60, "B": rows}, kind="spot")
    projector = Projector(played.first_config, Benchmark(name="B"))
    projector.add(played.events)
    for segment in played.segments:
        projector.add_closes(closes_of(segment))
    (warning,) = projector.report(None, None, 0, ()).summary.warnings
    assert warning.startswith(f"The benchmark B has no bar {side} 2025-01-07T0")


def test_an_agent_that_was_never_asked():
    (warning,) = warnings_of([100] * 5, {}, every="1w")
    assert warning.startswith("The agent was never asked, in 5 ticks from 2025-01-06T01:00:00Z")


def test_a_loss_beyond_an_isolated_margin_is_not_said_to_be_beyond_the_account():
    warnings = warnings_of([100, 100, 80], {0: order("buy", qty=10)}, margin="isolated", leverage=10)
    assert warnings[-1].startswith("Losses exceeded the position's own margin 1 time, by 100.00 in all")

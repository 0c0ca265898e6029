"""Real markets, through the whole product, against answers that were computed elsewhere."""

from datetime import UTC, date, datetime

import pytest

import backtape
from backtape.events.times import to_datetime
from support.harness import Script, first
from support.shared_data import DATA, needs_real_data

pytestmark = needs_real_data


def to_four_places(expected):
    return pytest.approx(expected, abs=5e-5)


def perpetual(coin, step, start=None, **broker):
    files = DATA / "perp" / "csv_2025-10"
    market = {
        "bars": {coin: str(files / f"{coin}USDT-5m.csv")},
        "funding": {coin: str(files / f"{coin}USDT-funding.csv")},
        "start": start,
    }
    broker["slippage_bps_per_million"] = 0
    return backtape.run({"market": market, "broker": broker, "agent": {"python": Script(first(step))}})


def of(result, kind):
    return [event for event in result.events if event.type == kind]


class Cross:
    def __init__(self):
        self.bars = self.held = 0

    def decide(self, ctx):
        self.bars += 1
        if self.bars > 200 and (wanted := 1 if ctx.sma(50) > ctx.sma(200) else -1) != self.held:
            (ctx.buy if wanted > 0 else ctx.sell)(qty=abs(wanted - self.held))
            self.held = wanted


def test_a_moving_average_cross_agrees_with_other_backtesters():
    metrics = backtape.run(
        {
            "market": {"bars": {"BTC": str(DATA / "bench" / "*.csv.gz")}},
            "broker": {"cash": 10_000_000, "slippage_bps_per_million": 0},
            "agent": {"python": Cross},
        }
    ).metrics
    assert (metrics["total_trades"], metrics["final_equity_usd"]) == (1_642, to_four_places(9_874_593.7275))
    expected = {
        "win_rate": 0.274665,
        "profit_factor": 0.718146,
        "max_drawdown_pct": 1.265105,
        "sharpe": -5.87462,
        "sortino": -6.895704,
        "volatility_pct": 0.435434,
        "beta": 0.001128,
    }
    trades = [metrics[name] for name in ("expectancy_usd", "best_trade_usd", "worst_trade_usd")]
    assert trades == [to_four_places(each) for each in (-76.7549, 6_230.7241, -2_753.7915)]
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, abs=5e-7)


def test_a_month_of_funding():
    result = perpetual("BTC", lambda ctx: ctx.buy(qty=1), cash=200_000)
    assert (result.fills["price"].tolist(), len(of(result, "funding"))) == ([114_166.8], 92)
    assert result.metrics["total_funding_usd"] == to_four_places(360.5425)
    assert result.metrics["final_equity_usd"] == to_four_places(194_978.5825)


def test_a_liquidation_in_the_crash_of_10_october():
    result = perpetual("SOL", lambda ctx: ctx.buy(qty=400), date(2025, 10, 10), leverage=10)
    assert (result.fills["price"].tolist(), len(of(result, "funding"))) == (to_four_places([221.12, 198.7101]), 2)
    assert to_datetime(of(result, "liquidation")[0].at) == datetime(2025, 10, 10, 21, tzinfo=UTC)
    assert result.metrics["final_equity_usd"] == to_four_places(560.3625)


def test_a_short_signal_takes_its_profit_in_the_same_crash():
    def short(ctx):
        ctx.signal(side="short", qty=0.01, take_profit=118_000, stop_loss=124_000, minutes=1_440)

    result = perpetual("BTC", short, date(2025, 10, 10))
    (closed,) = of(result, "signal_closed")
    assert (result.fills["price"].tolist(), closed.reason) == ([121_630.1, 118_009.1], "take_profit")
    assert to_datetime(closed.filled_at) == datetime(2025, 10, 10, 17, 20, tzinfo=UTC)


FREE_OF_SLIPPAGE = {"slippage_bps_per_million": 0}
OCTOBER, FREQTRADE = DATA / "perp" / "csv_2025-10", DATA / "perp" / "freqtrade"


class TenBest:
    def __init__(self, weight):
        self.weight = weight

    def decide(self, ctx):
        history = {symbol: bars for symbol in ctx.symbols if len(bars := ctx.bars(symbol, 21)) == 21}
        if best := sorted(history, key=lambda symbol: history[symbol][0].close / history[symbol][-1].close)[:10]:
            ctx.rebalance(dict.fromkeys(best, self.weight))


@pytest.mark.parametrize(("weight", "taker_bps", "equity"), [(0.1, 0, 113_219.6647), (0.095, 10, 111_231.0156)])
def test_a_weekly_rebalance_agrees_with_vectorbt(weight, taker_bps, equity):
    result = backtape.run(
        {
            "market": {"bars": str(DATA / "stocks" / "all_bars_long.csv"), "kind": "spot", "calendar": "XNYS"},
            "broker": {"cash": 100_000, "taker_bps": taker_bps, **FREE_OF_SLIPPAGE},
            "agent": {"python": TenBest, "params": {"weight": weight}, "every": "1w"},
        }
    )
    assert result.metrics["final_equity_usd"] == to_four_places(equity)
    amat = next(fill for fill in of(result, "fill") if fill.symbol == "AMAT")
    assert to_datetime(amat.filled_at).date() == date(2025, 7, 14)
    assert float(amat.qty) == pytest.approx(51.122131 * weight * 10, abs=1e-6)


class Crossing:
    """Enters, when flat, as the 24-bar mean crosses above the 96-bar mean."""

    was_above = None

    def decide(self, ctx):
        if (slow := ctx.sma(96)) is None:
            return
        is_above = ctx.sma(24) > slow
        if ctx.position():
            self.hold(ctx, ctx.position())
        elif is_above and self.was_above is False:
            self.enter(ctx)
        self.was_above = is_above

    def enter(self, ctx):
        ctx.buy(qty=0.025, trail_pct=1.5)

    def hold(self, ctx, position):
        pass


def test_a_trailing_stop():
    market = {"bars": {"BTC": str(OCTOBER / "BTCUSDT-5m.csv")}}
    result = backtape.run({"market": market, "broker": FREE_OF_SLIPPAGE, "agent": {"python": Crossing}})
    assert (result.metrics["total_trades"], result.trades["exit_price"][0]) == (29, 122_041.5)
    assert result.metrics["final_equity_usd"] == to_four_places(10_009.2375)


class SteppedTarget(Crossing):
    def enter(self, ctx):
        ctx.buy(notional=3_000, stop_loss_pct=2, take_profit_pct=2.1)

    def hold(self, ctx, position):
        minutes = position.age.total_seconds() / 60
        gain = next(gain for since, gain in ((360, 0), (180, 0.005), (60, 0.01), (0, 0.02)) if minutes >= since)
        target = position.entry_price * (1 + gain) * 1.0005 / 0.9995
        ctx.protect(stop_loss=position.entry_price * 0.98, take_profit=target)


def test_a_stepped_target_agrees_with_freqtrade():
    market = {
        "bars": {"BTC": str(FREQTRADE / "BTC_USDT_USDT-5m-futures.feather")},
        "funding": {"BTC": str(OCTOBER / "BTCUSDT-funding.csv")},
        "start": date(2025, 10, 1),
        "end": date(2025, 10, 31),
        "warmup": 200,
    }
    broker = {"taker_bps": 5, "maker_bps": 5, **FREE_OF_SLIPPAGE}
    metrics = backtape.run({"market": market, "broker": broker, "agent": {"python": SteppedTarget}}).metrics
    assert (metrics["total_trades"], metrics["final_equity_usd"]) == (42, pytest.approx(9_882.31, abs=3))


def through_the_crash(coin, start, qty, has_mark=True):
    files = {key: FREQTRADE / f"{coin}_USDT_USDT-1h-{name}.feather" for key, name in _FREQTRADE_FILES.items()}
    market = {key: {coin: str(path)} for key, path in files.items() if has_mark or key != "mark"}
    return backtape.run(
        {
            "market": market | {"start": start, "end": "2025-10-12T23:00:00Z"},
            "broker": {"cash": 1_000, "leverage": 20, "maintenance_margin": 0.004, **FREE_OF_SLIPPAGE},
            "agent": {"python": Script(first(lambda ctx: ctx.buy(qty=qty)))},
        }
    )


_FREQTRADE_FILES = {"bars": "futures", "funding": "funding_rate", "mark": "mark"}


def test_the_mark_spares_an_account_that_the_traded_low_would_liquidate():
    spared, not_spared = (
        through_the_crash("ETH", "2025-10-10T14:00:00Z", 1.148, each).metrics for each in (True, False)
    )
    assert (spared["liquidations"], not_spared["liquidations"]) == (0, 1)
    assert spared["final_equity_usd"] == pytest.approx(832.513, abs=5e-4)


def test_a_liquidation_on_the_mark():
    (liquidation,) = of(through_the_crash("SOL", "2025-10-10T00:00:00Z", 45), "liquidation")
    assert float(liquidation.price) == to_four_places(199.7932)
    assert to_datetime(liquidation.at) == datetime(2025, 10, 10, 21, tzinfo=UTC)


TIERS = {"BTC": {"margin_tiers": [[0, 0.004], [300_000, 0.005], [800_000, 0.0065]]}}


@pytest.mark.parametrize(
    ("notional", "broker", "prices"),
    [
        (10_000, {"margin": "isolated"}, [109_906.72]),
        (10_000, {"margin": "cross"}, []),
        (2_000_000, {"margin": "isolated", "cash": 300_000, "symbols": TIERS}, [110_091.46]),
    ],
)
def test_isolated_margin_and_tiers(notional, broker, prices):
    result = backtape.run(
        {
            "market": {"bars": {"BTC": str(OCTOBER / "BTCUSDT-5m.csv")}, "start": date(2025, 10, 10)},
            "broker": {"leverage": 10, "maintenance_margin": 0.004, **FREE_OF_SLIPPAGE, **broker},
            "agent": {"python": Script(first(lambda ctx: ctx.buy(qty=notional / 121_630.1)))},
        }
    )
    liquidations = of(result, "liquidation")
    assert [float(each.price) for each in liquidations] == pytest.approx(prices, abs=0.005)
    assert all(to_datetime(each.at) == datetime(2025, 10, 10, 21, 15, tzinfo=UTC) for each in liquidations)


def test_a_target_in_the_bar_of_a_stop_entry_agrees_with_backtesting_py():
    enter = lambda ctx: ctx.sell(qty=1, stop=3_935.56, take_profit=3_911.95, stop_loss=3_951.30)  # noqa: E731
    fills = of(perpetual("ETH", enter, "2025-10-14T13:30:00Z"), "fill")
    assert [(float(fill.price), to_datetime(fill.at).minute) for fill in fills] == [(3_935.56, 40), (3_911.95, 40)]

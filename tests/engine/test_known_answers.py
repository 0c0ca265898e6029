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
    }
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

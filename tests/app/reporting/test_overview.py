import pytest

from backtape.events.times import DAY_MS, to_ms
from backtape.projections.figures import amount, figures_of, written
from backtape.reporting.overview import Money, buy_and_hold_metrics, money_of, months_of
from support.harness import play, rate, table


def test_a_midnight_close_belongs_to_the_month_before():
    bars = table([100, 100, 110, 121, 99], DAY_MS, to_ms("2025-01-29"))
    report = play(bars, {0: lambda ctx: ctx.buy(qty=50)}).report
    months = months_of(report.curve, report.summary.config)
    assert [month.month for month in months] == ["2025-01", "2025-02"]
    assert [month.return_pct for month in months] == pytest.approx([5, (9_950 / 10_500 - 1) * 100])
    assert [month.buy_and_hold_pct for month in months] == pytest.approx([10, -10])


def test_the_months_after_ruin_have_no_return():
    bars = table([100, 100, 10, 10], DAY_MS, to_ms("2025-01-29"))
    report = play(bars, {0: lambda ctx: ctx.buy(qty=500)}, leverage=10).report
    assert [month.return_pct for month in months_of(report.curve, report.summary.config)] == [-100, None]


def test_the_money_is_split_into_price_moves_and_each_cost():
    costs = {"taker_bps": 10, "slippage_bps": 100, "funding": [rate(2, 0.01)]}
    played = play([100, 100, 120], {0: lambda ctx: ctx.buy(qty=10)}, **costs)
    assert money_of(played.metrics, 10_000) == Money(
        price_moves=200, fees=-1.01, funding=-10, slippage=-10, dividends=0, shortfall=0, net=178.99, model=0
    )


def test_buy_and_hold_has_its_own_drawdown():
    held = buy_and_hold_metrics(play([100, 120, 90, 110]).report)
    assert (held["total_return_pct"], held["max_drawdown_pct"]) == pytest.approx((10, 25))


def test_figures_are_written_in_their_units():
    values = {"win_rate": 0.275, "cagr": None, "avg_loss_usd": -1234.5, "rejections_by_rule": {"max_position": 2}}
    assert [(figure.label, figure.text) for figure in figures_of(values)] == [
        ("Win rate", "27.50%"),
        ("CAGR", "n/a"),
        ("Average loss", "-$1,234.50"),
        ("Refused: max position", "2"),
    ]


def test_a_small_figure_is_not_rounded_to_nothing():
    assert [written(0.0004, "usd"), written(0.00001, "usd")] == ["$0.0004", "$1e-05"]
    assert [amount(0.00002854), amount(114166.8), amount(1000), amount(0)] == ["0.00002854", "114,166.8", "1,000", "0"]

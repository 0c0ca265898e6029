import numpy as np

from backtape.events.config import MarketConfig
from backtape.events.times import to_ms
from backtape.projections.plots import PlotRow
from backtape.reporting.lines import plotted_lines, position_strips
from backtape.reporting.period import period_of


def test_a_thinned_line_keeps_its_peak_and_its_gap():
    values = {5_000: 99.0, 7_000: None}
    (line,) = plotted_lines(PlotRow(at, "z", values.get(at, 1.0), None, "price") for at in range(10_000))
    thinned = line.within(None, None, 50)
    assert len(thinned.at) < 250
    assert (np.nanmax(thinned.values), np.isnan(thinned.values[thinned.at.index(7_000)])) == (99, True)
    assert line.within(10, 12, 50).at == [9, 10, 11, 12, 13]


def test_a_strip_shows_each_side_and_even_the_briefest_position():
    steps = [(105, 1.0), (106, 0.0), (305, 2.0), (335, -2.0), (365, 0.0), (1_185, -1.0)]
    strip = position_strips({"A": steps}, 0, 1_200)["A"]
    assert (strip[9:12], strip[29:38], strip[-3:]) == (" l ", " lllbsss ", " ss")


def test_a_period_is_of_the_markets_own_days():
    market = MarketConfig(symbols=("A",), start_at=to_ms("2025-01-05T15:00"), timezone="Asia/Tokyo")
    assert period_of(market, to_ms("2025-01-07T15:00")) == ("2025-01-06", "2025-01-07")

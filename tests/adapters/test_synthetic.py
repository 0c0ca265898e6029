import hashlib

import pytest

from backtape.adapters.synthetic import synthetic_market
from backtape.events.errors import InputError


def test_a_seed_gives_the_same_bits_on_every_machine():
    market = synthetic_market(days=10)
    figures = [*market.bars.iloc[:, 1:].to_numpy().tolist(), market.funding.funding_rate.tolist()]
    assert hashlib.sha256(repr(figures).encode()).hexdigest()[:16] == "1c0132d2ac07143c"
    assert not market.bars.equals(synthetic_market(seed=8, days=10).bars)


@pytest.mark.parametrize("interval_ms", [900_000, 86_400_000])
def test_bars_are_possible_and_evenly_spaced(interval_ms):
    bars = synthetic_market(interval_ms=interval_ms).bars
    assert len(bars) == 90 * 86_400_000 // interval_ms
    assert bars.open_time[0].isoformat() == "2024-01-01T00:00:00+00:00"
    assert set(bars.open_time.diff().dropna().dt.total_seconds()) == {interval_ms / 1000}
    assert (bars.high >= bars[["open", "close"]].max(axis=1)).all()
    assert (bars.low <= bars[["open", "close"]].min(axis=1)).all()
    assert (bars[["low", "volume"]] > 0).all(axis=None)


def test_volatility_clusters_and_headlines_say_that_they_are_synthetic():
    market = synthetic_market(days=30)
    returns = market.bars.close.pct_change()
    assert returns.abs().autocorr() > 0.1 > abs(returns.autocorr())
    assert market.news.title.str.startswith("[Synthetic]").all()


@pytest.mark.parametrize("arguments", [{"days": 0}, {"days": 10**9}, {"interval_ms": 0}, {"interval_ms": 7}])
def test_an_impossible_length_is_refused(arguments):
    with pytest.raises(InputError, match="synthetic market"):
        synthetic_market(**arguments)

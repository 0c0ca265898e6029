import math
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from backtape.stress.histogram import Histogram


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(0.001, 1e8), min_size=1, max_size=200))
def test_a_percentile_is_never_low_and_at_most_one_percent_high(latencies):
    histogram = Histogram()
    for latency in latencies:
        histogram.add(latency)
    for percent, found in zip((50, 95, 99), histogram.percentiles_ms(50, 95, 99), strict=True):
        exact = sorted(latencies)[math.ceil(percent * len(latencies) / 100) - 1]
        assert 1 - 1e-9 <= found / exact <= 1.01 + 1e-9
    bars = histogram.bars()
    assert sum(bar.requests for bar in bars) == len(latencies)
    assert all(left.up_to_ms == right.above_ms for left, right in pairwise(bars))

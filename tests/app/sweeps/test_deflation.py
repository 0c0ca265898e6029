"""The numerical example in Bailey and López de Prado's paper, and a simulation."""

import math

import numpy as np
import pandas as pd
import pytest

from backtape.sweeps.deflation import expected_best_sharpe, probability_above, skewness_and_kurtosis


def in_the_paper(trials, skewness=-3, kurtosis=10):
    """A Sharpe ratio of 2.5 over five years of 250 days, where the trials' ratios have a variance of a half."""
    threshold = expected_best_sharpe(trials, 0.5 / 250)
    return threshold, probability_above(threshold, 2.5 / math.sqrt(250), 1250, skewness, kurtosis)


def test_the_papers_worked_example():
    assert in_the_paper(100) == pytest.approx((0.1132, 0.9004), abs=5e-5)
    assert in_the_paper(46)[1] == pytest.approx(0.9505, abs=5e-5)
    assert in_the_paper(88, skewness=0, kurtosis=3)[1] == pytest.approx(0.9505, abs=5e-5)


def test_the_expected_best_is_what_unskilled_trials_really_show():
    simulated = np.random.default_rng(1).normal(0, 2, (5_000, 200)).max(axis=1).mean()
    assert expected_best_sharpe(200, 4) == pytest.approx(simulated, rel=0.02)


def test_a_single_trial_is_held_to_zero():
    assert expected_best_sharpe(1, 0.0) == 0
    assert probability_above(0, 0, 100, 0, 3) == 0.5


def test_the_moments_agree_with_pandas():
    returns = np.random.default_rng(2).exponential(size=20_000)
    series = pd.Series(returns)
    assert skewness_and_kurtosis(returns) == pytest.approx((series.skew(), series.kurt() + 3), rel=1e-3)


def test_what_is_undefined_is_none():
    assert probability_above(0, 1, 1, 0, 3) is None
    assert probability_above(0, 2, 10, 1, 2) is None

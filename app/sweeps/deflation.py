"""The deflated Sharpe ratio of Bailey and López de Prado (Journal of Portfolio Management 40(5), 2014).

Ratios here are per period, not annualised.
"""

import math
from statistics import NormalDist

import numpy as np

from backtape.engine.market.columns import Floats

_NORMAL = NormalDist()


def expected_best_sharpe(trials: int, variance: float) -> float:
    """What the best of so many trials shows by luck alone, given the variance of their Sharpe ratios."""
    if trials < 2:
        return 0.0
    near, far = _NORMAL.inv_cdf(1 - 1 / trials), _NORMAL.inv_cdf(1 - 1 / (trials * math.e))
    return math.sqrt(variance) * ((1 - np.euler_gamma) * near + np.euler_gamma * far)


def probability_above(threshold: float, sharpe: float, periods: int, skewness: float, kurtosis: float) -> float | None:
    """That the true Sharpe ratio exceeds `threshold`. The kurtosis of a normal distribution is 3."""
    spread = 1 - skewness * sharpe + (kurtosis - 1) / 4 * sharpe**2
    if periods < 2 or spread <= 0:
        return None
    return _NORMAL.cdf((sharpe - threshold) * math.sqrt((periods - 1) / spread))


def skewness_and_kurtosis(returns: Floats) -> tuple[float, float]:
    scores = (returns - returns.mean()) / returns.std()
    return float(np.mean(scores**3)), float(np.mean(scores**4))

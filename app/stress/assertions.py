"""Assertions such as `p99_ms < 500`: one metric, one comparison and one number. They are parsed, never evaluated."""

import math
import operator
import re
from collections.abc import Callable
from typing import NamedTuple

from backtape.adapters.specs.values import shown
from backtape.events.errors import InputError, did_you_mean
from backtape.events.stress import Check, Metrics, WindowName

RATES = ("error_rate", "success_rate")
_COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_FORM = re.compile(r"(\w{1,40}) *(<=|>=|==|!=|<|>) *(-?(?:\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})(?:[eE][-+]?\d{1,3})?)")


class Assertion(NamedTuple):
    text: str
    metric: str
    comparison: str
    limit: float

    def check(self, metrics: Metrics) -> Check:
        """An undefined figure satisfies nothing."""
        actual = getattr(metrics, self.metric)
        passed = actual is not None and _COMPARISONS[self.comparison](actual, self.limit)
        return Check(assertion=self.text, metric=self.metric, actual=actual, passed=passed)


def parse_assertion(text: str, window: WindowName) -> Assertion:
    match = _FORM.fullmatch(text.strip())
    if match is None or not math.isfinite(float(match[3])):
        raise InputError(
            f"{shown(text)} is not an assertion. "
            f'Write a metric, one of {" ".join(_COMPARISONS)} and a plain number, like "p99_ms < 500".'
        )
    metric, limit = match[1], float(match[3])
    if metric not in Metrics.__struct_fields__:
        raise InputError(f"{metric!r} is not a metric. {did_you_mean(metric, Metrics.__struct_fields__)}")
    if metric == "time_to_recover_s" and window != "recovery":
        raise InputError("time_to_recover_s is measured in a recovery window. Move it to recovery_assertions.")
    if metric in RATES and not 0 <= limit <= 1:
        raise InputError(f"{metric} runs from 0 to 1, so {shown(text)} tests nothing. Write 5% as 0.05.")
    return Assertion(match[0], metric, match[2], limit)

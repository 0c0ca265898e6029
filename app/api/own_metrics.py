"""Metrics of the user's own: functions of a result."""

import math
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from backtape.adapters.functions import load_function
from backtape.api.result import Result
from backtape.events.errors import InputError

Metric = Callable[[Result], object]
OwnMetrics = Mapping[str, Metric] | Iterable[Metric | str]


def named_metrics(metrics: OwnMetrics | None) -> dict[str, Metric]:
    """From functions by name, or from a list of functions and "file.py:name" references."""
    if isinstance(metrics, Mapping):
        named = dict(metrics)
    else:
        listed = [metrics] if isinstance(metrics, str) or callable(metrics) else metrics or ()
        named = {_name_of(each): load_function(each, Path.cwd()) if isinstance(each, str) else each for each in listed}
    for name, metric in named.items():
        if not isinstance(name, str) or not callable(metric):
            raise InputError(f'metrics: {name!r} is not a function of a result. Write it like {{"mine": my_metric}}.')
    return named


def _name_of(metric: Metric | str) -> str:
    return metric.rpartition(":")[2] if isinstance(metric, str) else getattr(metric, "__name__", str(metric))


def measure(result: Result, metrics: Mapping[str, Metric]) -> tuple[dict[str, Any], str | None]:
    """The figures and the first failure: a metric that fails on one run must not cost the other runs theirs."""
    figures: dict[str, Any] = {}
    failure = None
    for name, metric in metrics.items():
        try:
            figures[name] = _figure(metric(result))
        except Exception as error:
            figures[name] = None
            failure = failure or f"The metric {name} failed on run {result.run_id}: {type(error).__name__}: {error}"
    return figures, failure


def _figure(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal):
        return float(value) if math.isfinite(value) else None
    raise TypeError(f"it returned a {type(value).__name__}; return a number, text or None")

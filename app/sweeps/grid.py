"""A grid of settings, and the points of it that a sweep tries."""

import hashlib
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import msgspec

from backtape.adapters.specs import parse_values
from backtape.adapters.specs.values import MAX_DEPTH, json_data, plain, shown
from backtape.events.errors import InputError

MAX_RUNS = 10_000
_MAX_VALUES = 100_000
_NUMBER = r"\s*(-?[0-9]{1,15}(?:\.[0-9]{1,12})?)\s*"
_RANGE = re.compile(rf"{_NUMBER}\.\.{_NUMBER}(?::{_NUMBER})?")

Point = tuple[int, ...]  # for each key, the index of its value, or UNSET
UNSET = -1  # a listed point may leave a key as the spec has it


@dataclass(frozen=True)
class Grid:
    values: dict[str, list[Any]]
    labels: dict[str, list[Any]]  # the same as JSON, with a name in place of a class or a DataFrame
    points: list[Point]

    def settings(self, point: Point) -> dict[str, Any]:
        return settings_at(self.values, point)


def settings_at(axes: Mapping[str, Sequence[Any]], point: Point) -> dict[str, Any]:
    return {key: values[index] for (key, values), index in zip(axes.items(), point, strict=True) if index != UNSET}


def describe(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value_text(value)}" for key, value in settings.items())


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()


def parse_grid(options: Sequence[str]) -> dict[str, list[Any]]:
    """From `--grid` options, like "agent.params.fast=10,20" and "agent.params.slow=100..200:50"."""
    axes: dict[str, list[Any]] = {}
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not (key and equals and text):
            raise InputError(f"--grid {shown(option)} has no values. Write KEY=A,B, like agent.params.fast=10,20,30.")
        if key in axes:
            raise InputError(f"--grid names {key} twice. Give all of its values at once, like {key}=10,20,30.")
        span = _RANGE.fullmatch(text)
        axes[key] = _spanned(key, *map(Decimal, span.groups("1"))) if span else parse_values(text)
        if not span and any(isinstance(value, str) and re.match(r"-?[0-9.]+\.\.", value) for value in axes[key]):
            raise InputError(f"--grid {shown(option)}: write a range alone, as FIRST..LAST:STEP, like 10..50:5.")
    return axes


def _spanned(key: str, first: Decimal, last: Decimal, step: Decimal) -> list[Any]:
    if step <= 0 or last < first:
        raise InputError(f"--grid {key}: a range goes upward, by a step above zero. Write it like 10..50:5.")
    count = int((last - first) // step) + 1
    if count > _MAX_VALUES:
        raise _too_many_values(key)
    kind = float if "." in f"{first:f}{step:f}" else int
    return [kind(first + step * index) for index in range(count)]


def _too_many_values(key: str) -> InputError:
    return InputError(f"The grid gives {key} more than {_MAX_VALUES:,} values. Take larger steps.")


def build_grid(axes: Mapping[str, Iterable[Any]], sample: int | None = None, seed: int = 0) -> Grid:
    if not isinstance(axes, Mapping) or not axes:
        raise InputError("A sweep needs a grid: keys of the spec with values to try, like agent.params.fast=10,20,30.")
    values = {key: _listed(key, given) for key, given in axes.items()}
    for key, other in itertools.permutations(values, 2):
        if other.startswith(f"{key}."):
            raise InputError(f"The grid sets both {key} and {other}, which is inside it. Keep one.")
    labels = {key: _labelled(key, each) for key, each in values.items()}
    points = _chosen([len(each) for each in values.values()], sample, seed)
    # A sample of a fine grid keeps only the values that it drew.
    used = {key: sorted({point[axis] for point in points}) for axis, key in enumerate(values)}
    moved = [{index: place for place, index in enumerate(indices)} for indices in used.values()]
    return Grid(
        {key: [values[key][index] for index in indices] for key, indices in used.items()},
        {key: [labels[key][index] for index in indices] for key, indices in used.items()},
        [tuple(places[index] for places, index in zip(moved, point, strict=True)) for point in points],
    )


def listed_grid(points: Iterable[Mapping[str, Any]]) -> Grid:
    """Exactly these points, in this order."""
    example = 'like {"agent.params.fast": 10, "agent.params.slow": 50}'
    if isinstance(points, str | Mapping) or not isinstance(points, Iterable):
        raise InputError(f"The points are {shown(points)}. Give a list, with each point {example}.")
    flat = []
    for number, point in enumerate(itertools.islice(points, MAX_RUNS + 1), 1):
        if not isinstance(point, Mapping):
            raise InputError(f"Point {number} is {shown(point)}. Give keys of the spec with their values, {example}.")
        flat.append(dict(_dotted(point)))
    if not any(flat) or len(flat) > MAX_RUNS:
        raise InputError(f"A sweep takes from 1 to {MAX_RUNS:,} points, each {example}.")
    values: dict[str, dict[object, Any]] = {}
    for key, value in (item for point in flat for item in point.items()):
        values.setdefault(key, {}).setdefault(_identity(value, key), value)
    places = {key: {identity: index for index, identity in enumerate(each)} for key, each in values.items()}
    numbers: dict[Point, int] = {}
    for number, point in enumerate(flat, 1):
        indices = tuple(places[key][_identity(point[key], key)] if key in point else UNSET for key in values)
        if numbers.setdefault(indices, number) != number:
            raise InputError(f"Points {numbers[indices]} and {number} are the same. Remove one.")
    listed = {key: list(each.values()) for key, each in values.items()}
    return Grid(listed, {key: _labelled(key, each) for key, each in listed.items()}, list(numbers))


def crossed(one: Grid, other: Grid) -> Grid:
    """Each point of `one` with each of `other`."""
    if shared := one.values.keys() & other.values.keys():
        raise InputError(f"{min(shared)} is varied twice. Leave it out of the grid.")
    if (count := len(one.points) * len(other.points)) > MAX_RUNS:
        raise InputError(f"That makes {count:,} runs, and the limit is {MAX_RUNS:,}. Use fewer values.")
    points = [left + right for left in one.points for right in other.points]
    return Grid(one.values | other.values, one.labels | other.labels, points)


def _dotted(table: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value and prefix.count(".") < MAX_DEPTH:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", plain(value)


def _identity(value: Any, key: str) -> object:
    try:
        return msgspec.json.encode(json_data(value, key))
    except InputError:
        return id(value)


def _listed(key: object, given: object) -> list[Any]:
    if not isinstance(key, str):
        raise InputError(f'The grid\'s keys are text, like "agent.params.fast", not {shown(key)}.')
    if isinstance(given, str | bytes | Mapping | set | frozenset) or not isinstance(given, Iterable):
        raise InputError(f"The grid gives {key} {shown(given)}. Give it a list of values, like [10, 20, 30].")
    values = [plain(value) for value in itertools.islice(given, _MAX_VALUES + 1)]
    if len(values) > _MAX_VALUES:
        raise _too_many_values(key)
    if not values:
        raise InputError(f"The grid gives {key} no values. Give it at least one.")
    return values


def _labelled(key: str, values: Sequence[Any]) -> list[Any]:
    labels: dict[bytes, Any] = {}
    for number, value in enumerate(values, 1):
        try:
            label = json_data(value, key)
        except InputError:
            label = f"{getattr(value, '__name__', type(value).__name__)} #{number}"
        if (encoded := msgspec.json.encode(label)) in labels:
            raise InputError(f"The grid gives {key} the value {value_text(label)[:60]} twice. Remove one.")
        labels[encoded] = label
    return list(labels.values())


def _chosen(sizes: Sequence[int], sample: int | None, seed: int) -> list[Point]:
    for name, number, least in (("sample", 1 if sample is None else sample, 1), ("seed", seed, 0)):
        if type(number) is not int or number < least:
            raise InputError(f"The {name} is {shown(number)}. Use a whole number of {least} or more.")
    total = math.prod(sizes)
    if (count := min(total, sample or total)) > MAX_RUNS:
        raise InputError(
            f"The sweep has {count:,} variants, and the limit is {MAX_RUNS:,}. "
            "Use fewer values, or try a random sample of them, like --sample 200."
        )
    if count == total:
        return list(itertools.product(*map(range, sizes)))
    points: set[Point] = set()
    draws = itertools.count()
    while len(points) < count:
        draw = next(draws)
        points.add(tuple(_drawn(seed, draw, axis) % size for axis, size in enumerate(sizes)))
    return sorted(points)


def _drawn(seed: int, draw: int, axis: int) -> int:
    """A hash, because `random` does not promise the same sample under another Python."""
    return int.from_bytes(hashlib.sha256(f"{seed} {draw} {axis}".encode()).digest())

import numpy as np
import pytest

from backtape import InputError
from backtape.sweeps.grid import MAX_RUNS, build_grid, parse_grid


def tried(*arguments):
    grid = build_grid(*arguments)
    return [tuple(grid.settings(point).values()) for point in grid.points]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("10,20", [10, 20]),
        ("1h, 4h", ["1h", "4h"]),
        ("[1,2],true,'a,b'", [[1, 2], True, "a,b"]),
        ("1..3", [1, 2, 3]),
        ("10..24:5", [10, 15, 20]),
        ("-0.1..0.3:0.1", [-0.1, 0.0, 0.1, 0.2, 0.3]),
        ("../a.csv,../b.csv", ["../a.csv", "../b.csv"]),
    ],
)
def test_values_are_lists_or_exact_ranges(text, values):
    [parsed] = parse_grid([f"key={text}"]).values()
    assert (parsed, list(map(type, parsed))) == (values, list(map(type, values)))


@pytest.mark.parametrize(
    "options", [["key"], ["key="], ["=1"], ["k=1", "k=2"], ["k=5..1"], ["k=1..5:0"], ["k=1..5,9"], ["k=0..1:0.0000001"]]
)
def test_a_malformed_option_is_refused(options):
    with pytest.raises(InputError):
        parse_grid(options)


@pytest.mark.parametrize(
    "axes", [{}, {"k": []}, {"k": 5}, {"k": "abc"}, {"k": {1, 2}}, {"k": [1, 1]}, {1: [1]}, {"a": [{}], "a.b": [1]}]
)
def test_a_malformed_grid_is_refused(axes):
    with pytest.raises(InputError):
        build_grid(axes)


def test_a_grid_is_every_combination_in_order():
    assert tried({"a": np.arange(2), "b": ("x", "y")}) == [(0, "x"), (0, "y"), (1, "x"), (1, "y")]


def test_a_sample_is_distinct_seeded_and_grows_by_adding():
    axes = {"a": range(1_000), "b": range(1_000), "c": range(1_000)}
    first = tried(axes, 50, 1)
    assert len(set(first)) == 50 and first == tried(axes, 50, 1) != tried(axes, 50, 2)
    assert set(first) < set(tried(axes, 80, 1))
    assert len(build_grid(axes, 50, 1).labels["a"]) <= 50


def test_a_sample_covers_a_small_grid_evenly():
    counts = np.bincount([a for seed in range(300) for (a,) in tried({"a": range(6)}, 2, seed)])
    assert counts.min() > 70 and counts.max() < 130
    assert tried({"a": range(3)}, 10) == [(0,), (1,), (2,)]


def test_the_limit_is_stated_and_applies_to_what_is_run():
    assert len(tried({"a": range(100), "b": range(100)})) == MAX_RUNS
    with pytest.raises(InputError, match="10,100 variants, and the limit is 10,000"):
        build_grid({"a": range(101), "b": range(100)})

"""What comes first, whose metric decides it, and which points are tried."""

import pytest

import backtape
from backtape.api.sweep import grid_of
from backtape.sweeps.ranking import Ranking, Variant, ranked
from support.cli import cli
from support.harness import play

FAST, SLOW = "agent.params.fast", "agent.params.slow"


def variants(*trade_counts):
    """The first two trades win, and the third loses."""

    def metrics(trades):
        steps = {2 * n: lambda ctx: ctx.buy(qty=9) for n in range(trades)}
        steps |= {2 * n + 1: lambda ctx: ctx.close() for n in range(trades)}
        return play([100, (100, 100, 99, 99), 110, 110, 120, 120, 115], steps).metrics

    return [
        Variant(number=count, run_id="", settings={}, status="complete", metrics=metrics(count))
        for count in trade_counts
    ]


@pytest.mark.parametrize(
    ("metric", "order"), [("profit_factor", [2, 1, 3]), ("avg_loss_usd", [2, 1, 3]), ("max_drawdown_pct", [1, 2, 3])]
)
def test_never_losing_is_best_and_never_trading_has_no_rank(metric, order):
    ranking = ranked(variants(0, 3, 1, 2), Ranking(metric))
    assert [(each.number, each.rank) for each in ranking] == [*zip(order, (1, 2, 3), strict=True), (0, None)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.json", f'[{{"{FAST}": 1, "{SLOW}": 5}}, {{"agent": {{"params": {{"fast": 2}}}}}}]'),
        ("p.jsonl", f'{{"{FAST}": 1, "{SLOW}": 5}}\n{{"{FAST}": 2}}\n'),
        ("p.toml", f"[[points]]\n{FAST} = 1\n{SLOW} = 5\n[[points]]\n{FAST} = 2\n"),
        ("p.csv", f"{FAST},{SLOW}\n1,5\n\n2,\n"),
    ],
)
def test_points_are_read_from_a_file(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    grid = grid_of(None, tmp_path / name, None, 0)
    assert list(map(grid.settings, grid.points)) == [{FAST: 1, SLOW: 5}, {FAST: 2}]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "from 1 to"),
        ("[1]", "Point 1 is 1"),
        ("[{", "is not JSON"),
        ("a,b\n1\n", "line 2"),
        ("a\n1\n1", "the same"),
    ],
)
def test_a_bad_file_of_points_is_refused(tmp_path, text, words):
    (tmp_path / "points").write_text(text)
    with pytest.raises(backtape.InputError, match=words):
        grid_of(None, tmp_path / "points", None, 0)


def test_a_metric_of_ones_own_ranks_listed_points_and_is_kept(spec, worker):
    points = [{"agent.params.lookback": 2}, {"agent.params.lookback": 9, "agent.params.side": -1}, {"agent.seed": 1}]
    metrics = {"lookback": lambda result: result.config.agent.params["lookback"]}
    result = backtape.sweep(spec, points=points, metrics=metrics, sweep_id="own")
    assert [(each.number, each.rank) for each in result.variants] == [(2, 1), (1, 2), (3, None)]
    assert "Your metrics failed on 1 run" in str(result)
    assert backtape.load_sweep("own").variants == result.variants
    assert backtape.sweep(spec, points=points, metrics=metrics, lowest_first=True, sweep_id="own").best.number == 1
    assert "own (3 runs)" in cli("runs").out and "own-1" not in cli("runs").out
    assert "own-1" in cli("runs", "--sweep", "own").out

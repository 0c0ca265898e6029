import json
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from support.cli import COMMAND, cli
from support.projects import write_project
from support.shared_data import ROOT


def lines_of(finished):
    return [json.loads(line) for line in finished.out.splitlines()]


@contextmanager
def consumer(*command):
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_durable_that_was_down_misses_nothing(tmp_path, home):
    spec, follow = write_project(tmp_path), ["events", "--type", "fill", "--durable", "books"]
    with consumer(*COMMAND, *follow, "--follow") as process:
        cli("run", spec, "--id", "seen")
        heard = [json.loads(process.stdout.readline()) for _ in range(9)]
    cli("run", spec, "--id", "missed")
    heard += lines_of(cli(*follow))
    expected = [
        {"run_id": run} | fill for run in ("seen", "missed") for fill in lines_of(cli("events", run, "--type", "fill"))
    ]
    assert list({(fill["run_id"], fill["seq"]): fill for fill in heard}.values()) == expected
    assert cli(*follow).out == ""
    assert cli("events", "--durable", "books", "--drop").code == 0
    assert len(lines_of(cli(*follow))) == 18


@pytest.mark.parametrize("example", ["consumer.py", "plain_nats.py"])
def test_the_example_consumers_hear_old_and_new_fills(tmp_path, home, example):
    spec = write_project(tmp_path)
    cli("run", spec, "--id", "old")
    with consumer(sys.executable, ROOT / "examples" / "fills" / example, cli("bus", "url").out.strip()) as process:
        heard = [process.stdout.readline() for _ in range(9)]
        cli("run", spec, "--id", "new")
        heard += [process.stdout.readline() for _ in range(9)]
    assert heard[0] == "old 5 buy 1 BTC at 100\n"
    assert heard[9:] == [line.replace("old", "new") for line in heard[:9]]


def test_following_one_run_ends_with_it_and_ticks_can_be_printed(tmp_path):
    run_id = cli("run", write_project(tmp_path), "--json").json["run_id"]
    assert cli("events", run_id, "--follow").out == cli("events", run_id).out
    assert [tick["bars"][0][6] for tick in lines_of(cli("events", run_id, "--type", "tick"))][:3] == [100, 101, 103]
    assert "Did you mean 'fill'" in cli("events", run_id, "--type", "fills").err


def test_a_metric_of_ones_own_is_applied_to_old_runs_without_their_agent(tmp_path):
    run_id = cli("run", write_project(tmp_path), "--json").json["run_id"]
    (tmp_path / "agent.py").unlink()
    rebuilt = cli("rebuild", run_id, "--metric", f"{ROOT}/examples/metrics/my_metrics.py:worst_trade_usd", "--json")
    assert rebuilt.json["metrics"]["worst_trade_usd"] == pytest.approx(-1 - 0.00045 * 205)
    (tmp_path / "bad.py").write_text("def broken(result):\n    return result.nothing\n")
    failed = cli("rebuild", run_id, "--metric", f"{tmp_path}/bad.py:broken")
    assert (failed.code, "broken failed" in failed.err) == (1, True)
    assert "Did you mean 'broken'" in cli("rebuild", "--metric", f"{tmp_path}/bad.py:brokn").err


def overwrite(path):
    path.write_bytes(b"not a database" * 1_000)


def execute(statement):
    def damage(path):
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)

    return damage


def test_a_damaged_or_foreign_cache_is_rebuilt(tmp_path, home):
    ran = cli("run", write_project(tmp_path), "--json").json
    changed_figure = execute(
        "UPDATE projections SET body = CAST(replace(CAST(body AS TEXT), '10006', '99999') AS BLOB)"
    )
    for damage in (overwrite, changed_figure, execute("PRAGMA user_version = 99"), execute("DROP TABLE projections")):
        damage(home / "cache.sqlite")
        assert cli("report", ran["run_id"], "--json").json == ran
        assert len(cli("runs", "--json").json) == 1

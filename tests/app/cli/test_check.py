"""What scripts and editors use: `check`, `schema` and failures as JSON."""

import json
import tomllib

import pytest

import backtape
from support.cli import cli
from support.projects import SPEC, write_project


def test_check_stores_nothing(home, tmp_path):
    checked = cli("check", write_project(tmp_path), "--json")
    assert (checked.code, checked.json["symbols"], checked.json["agent"]) == (0, ["BTC"], "Agent")
    assert list(home.iterdir()) == []


@pytest.mark.parametrize(
    ("project", "field", "words"),
    [
        ({"spec": SPEC.replace("slippage_bps_per_million = 0", "taker_bps = -1")}, "broker.taker_bps", "at least 0"),
        ({"spec": SPEC.replace("bars.csv", "none.csv")}, "market.bars.BTC", "does not exist"),
        ({"agent": "class Agent(:"}, None, "agent.py"),
    ],
)
def test_a_failure_is_a_json_document(tmp_path, project, field, words):
    failed = cli("check", write_project(tmp_path, **project), "--json")
    assert (failed.code, failed.json["code"], failed.json["field"]) == (2, "invalid", field)
    assert words in failed.json["detail"] and words in failed.err


def test_a_misused_option_is_a_json_document_too():
    failed = cli("runs", "--limit", "0", "--json")
    assert (failed.code, failed.json["field"]) == (2, "--limit")
    assert cli("runs", "--limit", "0").out == ""


def test_the_spec_that_init_writes_points_to_a_schema_that_it_meets(tmp_path):
    validator = pytest.importorskip("jsonschema").Draft7Validator
    cli("init", tmp_path)
    text = (tmp_path / "spec.toml").read_text()
    schema = json.loads((tmp_path / text.splitlines()[0].removeprefix("#:schema ")).read_text())
    assert schema == cli("schema").json == backtape.schema()
    validator.check_schema(schema)
    spec = tomllib.loads(text)
    mistakes = [
        {"broker": {"taker_bsp": 1}},
        {"broker": {"leverage": 0}},
        {"market": {"kind": "future"}},
        {"model": {}},
    ]
    assert [validator(schema).is_valid(spec | change) for change in [{}, *mistakes]] == [True, *[False] * 4]

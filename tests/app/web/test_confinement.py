import pytest

from backtape.adapters.data import source_files
from backtape.web.problems import RefusalError
from backtape.web.workspace import Workspace
from support.web_server import SECRET, refusal

BASE = {"config_path": "spec.toml"}


def estimate(client, **body):
    response = client.post("/runs/estimate", json=body)
    assert SECRET not in response.text
    return response


@pytest.mark.parametrize(
    "path", ["../spec.toml", "{outside}/spec.toml", "link.toml", "out/spec.toml", "keys.toml", ".env", "mixed", "a\0b"]
)
def test_a_spec_must_be_a_spec_inside_the_workspace(alice, workspace, path):
    assert refusal(estimate(alice, config_path=path.format(outside=workspace.parent))) == (422, "config_path")


@pytest.mark.parametrize(
    "bars",
    [
        *("../bars.csv", "../*.csv", "link.csv", "out/bars.csv", "o*/bars.csv", "mixed/*.csv", "~/bars.csv"),
        *("/", ".", ".env", "keys.csv", "keys.json", "agents.py", "synthetic-news.csv"),
        ["synthetic-bars.csv", "link.csv"],
        {"SYNTH": ["link.csv"]},
    ],
    ids=str,
)
def test_picked_data_must_be_market_data_inside_the_workspace(alice, workspace, bars):
    response = estimate(alice, bars=bars, agent="agents.py:Flip")
    assert refusal(response) == (422, "bars")
    assert str(workspace.parent) not in response.text


@pytest.mark.parametrize("name", ["../bars.csv", "link.csv", "out/none.csv", ".env", "keys.csv", "k*.csv", "a\0b"])
def test_a_benchmark_is_a_symbol_or_market_data_inside_the_workspace(alice, name):
    assert refusal(estimate(alice, **BASE, benchmark=name)) == (422, "benchmark")


def test_a_benchmark_may_be_a_symbol_or_a_file(alice):
    assert [estimate(alice, **BASE, benchmark=name).status_code for name in ("SYNTH", "synthetic-bars.csv")] == [
        200
    ] * 2


def test_a_link_that_stays_inside_is_followed(alice):
    assert estimate(alice, bars="mixed/S*.csv", agent="agents.py:Flip").status_code == 200


def test_an_answer_does_not_tell_whether_a_file_outside_exists(alice):
    for name in ("out/{}.csv", "o*/{}.csv", "../{}.csv"):
        there, absent = (estimate(alice, **BASE, bars=name.format(stem)).text for stem in ("bars", "none"))
        assert there.replace("/bars", "/none") == absent


@pytest.mark.parametrize(
    "line",
    [
        'news = "../bars.csv"',
        'funding = { SYNTH = ["link.csv"] }',
        'actions = "mixed/*.csv"',
        'news = "o*/b*.csv"',
        'news = ".env"',
        'mark = { SYNTH = "link.csv" }',
        'benchmark = "../bars.csv"',
        'benchmark = ["link.csv"]',
        '[market.data.earnings]\nsource = "../bars.csv"',
        '[agent]\npython = "agent.py:Cross"\nfiles = ["../bars.csv"]',
        '[agent]\npython = "agent.py:Cross"\nfiles = [".env"]',
        '[agent]\npython = "../agent.py:Cross"',
        '[agent]\npython = "linked.py:Cross"',
        '[agent]\npython = "importer.py:go"',
        '[agent]\nskill = "out/skill.toml"\n[model]\nname = "m"',
    ],
)
def test_every_path_that_a_spec_names_is_confined_too(workspace, line):
    spec = workspace / "reaching.toml"
    spec.write_text(f'[market]\nbars = "synthetic-bars.csv"\n{line}\n')
    try:
        with pytest.raises(RefusalError, match="in the workspace"):
            Workspace.at(workspace).spec(spec.name)
    finally:
        spec.unlink()


def test_a_home_inside_the_workspace_is_no_part_of_it(tmp_path, monkeypatch):
    monkeypatch.setenv("BACKTAPE_HOME", str(tmp_path / "state"))
    workspace = Workspace.at(tmp_path)
    for name in ("state/bus.json", "bars.json"):
        (tmp_path / name).write_text("{}")
    assert list(workspace.walk()) == [workspace.root / "bars.json"]
    with pytest.raises(RefusalError):
        workspace.file("state/bus.json", "bars")


def test_a_glob_works_in_a_workspace_whose_name_looks_like_one(tmp_path):
    root = tmp_path / "data [old]"
    root.mkdir()
    (root / "BTC.csv").touch()
    (root / "spec.toml").write_text('[market]\nbars = "*.csv"\n')
    assert source_files(Workspace.at(root).spec("spec.toml").market) == [root / "BTC.csv"]


FORBIDDEN = [
    ({"agent": "agents.py:Popen", "settings": {"agent.params.args": "true"}}, "agent"),
    ({"agent": "linked.py:Cross"}, "agent"),
    ({"agent": "importer.py:go"}, "agent"),
    ({"agent": "os:system"}, "agent"),
    ({"skill": "out/skill.toml", "model": "cheap"}, "skill"),
    ({"skill": "keys.toml", "model": "cheap"}, "skill"),
    ({"skill": {"name": "a", "strategy": "b", "base_url": "x"}, "model": "cheap"}, "skill"),
    ({"skill": "dips.toml", "model": "gpt-5"}, "model"),
    ({"skill": "dips.toml", "model": {"name": "cheap", "base_url": "x"}}, "model"),
    ({"skill": "dips.toml", "model": "cheap", "settings": {"model.max_usd": 3}}, "settings.model.max_usd"),
    ({"skill": "dips.toml", "model": "cheap", "settings": {"model.max_usd": "none"}}, "settings.model.max_usd"),
    *(
        ({"settings": {key: value}}, f"settings.{key}")
        for key, value in {
            "model.base_url": "x",
            "model.api_key_env": "HOME",
            "model.mcp.a.command": ["true"],
            "model.usd_per_million_input": 0,
            "model.name": "gpt-5",
            "model": {"name": "m"},
            "models": [],
            "agent": {"python": "../agent.py:Cross"},
            "agent.python": "../agent.py:Cross",
            "agent.skill": "out/skill.toml",
            "agent.params.qty": {"feed": ["ws://127.0.0.1:1"]},
            "agent.params.note": "../bars.csv",
            "market": {"bars": "link.csv"},
            "market.bars.SYNTH": "link.csv",
            "market.columns.title": 2,
            "live.url": "x",
            "market.mark": "link.csv",
            "market.benchmark": "link.csv",
            "market.data.earnings.source": "link.csv",
            "agent.files": [".env"],
            "model.named.quick.base_url": "x",
            "model.named": {"quick": {"name": "m"}},
            "model.reuse": True,
        }.items()
    ),
]


@pytest.mark.parametrize(("changes", "field"), FORBIDDEN, ids=lambda value: value if isinstance(value, str) else "")
def test_no_new_run_edit_fork_or_ask_can_bring_code_an_endpoint_or_a_variable(alice, finished, changes, field):
    before = alice.get("/runs").json()["total"]
    edit, own, at = {"from_run": finished["run_id"]}, f"/runs/{finished['run_id']}", {"at": "2024-01-02"}
    for path, body in (("/runs", BASE), ("/runs", edit), (f"{own}/fork", at), (f"{own}/ask", at)):
        response = alice.post(path, json=body | changes)
        assert refusal(response) == (422, field)
        assert SECRET not in response.text
    assert alice.get("/runs").json()["total"] == before


def test_the_listing_offers_what_may_be_named_and_gives_nothing_else_away(alice, stand_in):
    response = alice.get("/workspace")
    listing = response.json()
    assert {entry["path"]: entry["kind"] for entry in listing["data"]} == {
        "synthetic-bars.csv": "bars",
        "synthetic-funding.csv": "funding",
        "synthetic-news.csv": "news",
        "mixed/SYNTH.csv": "bars",
    }
    agents = {entry["reference"]: entry["params"] for entry in listing["agents"]}
    assert agents["agents.py:Flip"] == {"qty": 0.01, "note": None}
    assert "agent.py:Cross" in agents and not {"agents.py:Popen", "linked.py:Cross"} & agents.keys()
    assert [(spec["path"], spec["agent"]) for spec in listing["specs"]] == [("spec.toml", "agent.py:Cross")]
    assert listing["skills"] == [{"path": "dips.toml", "name": "dips"}]
    assert listing["models"] == [{"name": "cheap", "max_usd": 2}, {"name": "dear", "max_usd": None}]
    assert SECRET not in response.text and stand_in.url not in response.text

"""The commands around skills, and the examples as their README runs them."""

import shutil
import socket
import subprocess

import pytest

import backtape
from backtape.adapters.specs import load_skill
from backtape.events.errors import NotFoundError
from backtape.service.store.skills import find_skill, list_skills, save_skill
from backtape.starter import write_starter
from support.cli import COMMAND, cli
from support.shared_data import ROOT
from support.skills import run_skill, steps


def test_each_distinct_content_is_one_version_that_its_runs_name_and_that_prints_as_a_file(tmp_path):
    texts = ["First.", 'Say "no" \\ or """yes"""\n\ttwice\x7f\x1b[0m ☃', "First."]
    runs = [run_skill(steps(), skill={"name": "versioned *.>", "strategy": text}).result for text in texts]
    listed = cli("skills", "versioned *.>", "--json").json
    assert [(each["number"], each["skill"]["strategy"]) for each in listed] == [(1, texts[0]), (2, texts[1])]
    assert [run.config.agent.source for run in runs] == [listed[index]["version"] for index in (0, 1, 0)]
    assert runs[1].info.labels["skill_version"] == listed[1]["version"][:12]
    assert listed[1]["version"][:12] in cli("skills").out
    (tmp_path / "second.toml").write_text(cli("skills", "versioned *.>", "--version", "2").out)
    assert load_skill(tmp_path / "second.toml") == backtape.skills("versioned *.>")[1].skill
    assert "from 1 to 2" in cli("skills", "versioned *.>", "--version", "3").err


async def test_users_see_only_their_own_skills(bus):
    saved = await save_skill(bus, load_skill({"name": "secret sauce", "strategy": "Mine."}), "ada")
    assert (await list_skills(bus, "ada"), await list_skills(bus, "bob")) == ([saved], [])
    assert await find_skill(bus, "ada", "secret sauce", saved.version[:8]) == saved
    with pytest.raises(NotFoundError):
        await find_skill(bus, "bob", "secret sauce", saved.version)


def test_the_model_demo_needs_no_key_says_that_it_is_scripted_and_spends_no_budget(home, monkeypatch):
    monkeypatch.delenv("OPENAI_API_KEY", raising=False)
    done = cli("demo", "--model")
    assert done.code == 0
    assert "No model is called" in done.err
    for words in ("scripted, at made-up prices", "calls propose_order", "The digests match."):
        assert words in done.out
    page = home / "reports" / "demo.html"
    assert (done.out.split()[-1], page.exists()) == (page.as_uri(), True)
    assert backtape.budget().spent_usd == 0


def test_the_example_skills_run_on_the_stand_in_command(tmp_path):
    folder = shutil.copytree(ROOT / "examples" / "skills", tmp_path / "skills", ignore=shutil.ignore_patterns("data"))
    write_starter(folder / "data", days=8)
    with subprocess.Popen([*COMMAND, "stand-in", "--port", "0"], stdout=subprocess.PIPE, text=True) as stand_in:
        try:
            url = stand_in.stdout.readline().strip()
            for name, event in (("momentum", "fill"), ("news-reversal", "signal_opened")):
                spec = folder / f"{name}-spec.toml"
                spec.write_text(spec.read_text().replace("http://127.0.0.1:8099/v1", url))
                assert cli("estimate", spec).out.splitlines()[1].split()[:2] == ["scripted-stand-in", "30"]
                result = backtape.run(spec)
                assert (event in {each.type for each in result.events}, result.metrics["failed_decisions"]) == (True, 0)
        finally:
            stand_in.terminate()


def test_the_stand_in_says_when_its_port_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = cli("stand-in", "--port", taken.getsockname()[1])
    assert (done.code, "--port" in done.err) == (2, True)

"""The manual names every key, and its examples load."""

import re
import tomllib

import pytest

from backtape.adapters.specs import load_skill, load_spec
from backtape.events import spec
from backtape.events.live import LiveSpec
from backtape.events.model import McpServer, ModelSpec
from backtape.events.skill import Skill, SkillContext
from support.shared_data import ROOT

SECTIONS = (spec.MarketSpec, spec.BrokerSpec, spec.RiskSpec, spec.AgentSpec, spec.SignalSpec)


@pytest.mark.parametrize(
    ("page", "sections"), [("spec", (*SECTIONS, ModelSpec, McpServer, LiveSpec)), ("skills", (Skill, SkillContext))]
)
def test_every_key_is_in_the_manual(page, sections):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [key for each in sections for key in each.__struct_fields__ if not re.search(rf"[`.]{key}[`.]", text)] == []


@pytest.mark.parametrize("page", ["models", "skills", "model-calls"])
def test_the_toml_examples_load(page):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), re.DOTALL)
    assert blocks
    for example in map(tomllib.loads, blocks):
        if "model" in example:
            load_spec({"market": {}} | example | {"model": {"name": "any"} | example["model"]})
        else:
            load_skill({"name": "any", "strategy": "Any."} | example)

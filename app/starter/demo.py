"""The demo: the starter's spec and agent, on the same synthetic market held in memory."""

from pathlib import Path

from msgspec.structs import replace

from backtape.adapters.specs import load_spec
from backtape.adapters.synthetic import synthetic_market
from backtape.events.model import ModelSpec
from backtape.events.skill import Skill
from backtape.events.spec import AgentSpec, Spec

DEMO_LABELS = {"data": "synthetic"}
SCRIPTED_LABELS = DEMO_LABELS | {"replies": "scripted, at made-up prices"}
DEMO_SKILL = Skill(
    name="demo-momentum",
    strategy="Hold half of the account long while the 12-bar average is above the 48-bar average. Otherwise stay flat.",
)


def demo_spec(days: int = 90) -> Spec:
    spec, market = load_spec(Path(__file__).with_name("spec.toml")), synthetic_market(days=days)
    sources = {"bars": {market.symbol: market.bars}, "funding": {market.symbol: market.funding}, "news": market.news}
    return replace(spec, market=replace(spec.market, **sources))


def demo_skill_spec(model: ModelSpec, days: int = 10) -> Spec:
    return replace(demo_spec(days), agent=AgentSpec(skill=DEMO_SKILL, every="4h"), model=model)

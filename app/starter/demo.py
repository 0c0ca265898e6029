"""The demo: the starter's spec and agent, on the same synthetic market held in memory."""

from pathlib import Path

from msgspec.structs import replace

from backtape.adapters.specs import load_spec
from backtape.adapters.synthetic import synthetic_market
from backtape.events.spec import Spec

DEMO_LABELS = {"data": "synthetic"}


def demo_spec(days: int = 90) -> Spec:
    spec, market = load_spec(Path(__file__).with_name("spec.toml")), synthetic_market(days=days)
    sources = {"bars": {market.symbol: market.bars}, "funding": {market.symbol: market.funding}, "news": market.news}
    return replace(spec, market=replace(spec.market, **sources))

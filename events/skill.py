"""A strategy in plain words, for a language model to follow. It is data only: no code, address or secret."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from backtape.events.errors import DamageError
from backtape.events.sections import Section

ToolName = Literal[
    "get_bars",
    "get_indicator",
    "get_funding",
    "get_portfolio",
    "search_news",
    "save_note",
    "propose_order",
    "propose_signal",
    "propose_target",
    "propose_rebalance",
    "propose_protect",
    "get_fills",
    "get_trades",
    "get_data",
]
DEFAULT_TOOLS: tuple[ToolName, ...] = (
    "get_bars",
    "get_indicator",
    "get_funding",
    "get_portfolio",
    "search_news",
    "save_note",
    "propose_order",
)
MAX_BARS = 500
MAX_HEADLINES = 100

Prose = Annotated[str, Meta(max_length=30_000)]


class SkillContext(Section, frozen=True, kw_only=True):
    """What the model is shown at each decision, before it asks for anything."""

    bars: Annotated[int, Meta(ge=0, le=MAX_BARS)] = 20
    interval: str | None = None
    news_window: str = "24h"
    headlines: Annotated[int, Meta(ge=0, le=MAX_HEADLINES)] = 10


class Skill(Section, frozen=True, kw_only=True):
    """A strategy in plain words, with the tools and context that a model gets for it."""

    name: Annotated[str, Meta(min_length=1, max_length=80)]
    strategy: Prose | None = None
    thesis: Prose | None = None
    entry: Prose | None = None
    exit: Prose | None = None
    risk: Prose | None = None
    tools: tuple[ToolName, ...] = DEFAULT_TOOLS
    mcp: Annotated[tuple[str, ...], Meta(max_length=100)] = ()  # "server" for all of its tools, or "server.tool"
    context: SkillContext = SkillContext()
    max_steps: Annotated[int, Meta(ge=1, le=100)] = 8

    @property
    def servers(self) -> list[str]:
        return sorted({entry.partition(".")[0] for entry in self.mcp})


def encode_skill(skill: Skill) -> bytes:
    """The SHA-256 of these bytes is the skill's version."""
    return msgspec.json.encode(skill)


def decode_skill(data: bytes) -> Skill:
    try:
        return msgspec.json.decode(data, type=Skill)
    except (ValueError, RecursionError) as error:
        raise DamageError(f"The stored skill cannot be read ({error}). Upgrade Backtape.") from None

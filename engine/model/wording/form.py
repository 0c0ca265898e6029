"""What a format's wording consists of."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from backtape.engine.model.masks import Mask
from backtape.engine.model.parameters import Tool
from backtape.engine.model.scene import Scene
from backtape.events.base import Event
from backtape.events.calls import Json
from backtape.events.config import RunConfig
from backtape.events.skill import Skill


@dataclass
class Memory:
    """What a skill's agent carries from its last decision that did not fail."""

    notes: dict[str, str] = field(default_factory=dict)
    refusals: Sequence[Json] = ()  # the latest that there were
    last_decision: Json | None = None
    happened: list[Event] = field(default_factory=list)  # to the account, since then


class Wording(NamedTuple):
    tools: Callable[[Skill, RunConfig], dict[str, Tool]]  # those that it is offered
    instructions: Callable[[Skill, RunConfig, Mask, Collection[str]], str]
    situation: Callable[[Skill, Scene, Memory], str]
    written_out_call: re.Pattern[str]  # finds an order in a reply's text

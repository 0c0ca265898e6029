"""Two runs' prompts and code, compared as text."""

from difflib import unified_diff
from typing import Any

import msgspec
from msgspec import Struct

from backtape.adapters.agent_code import bundle_files
from backtape.adapters.bus import Bus
from backtape.events.config import AgentConfig
from backtape.events.skill import decode_skill

_LONGEST_PLAIN_PARAMETER = 40


class TextChange(Struct, frozen=True):
    name: str  # a file of the agent's, a key of its skill, or a parameter that holds long text
    diff: str  # in the unified format


async def text_changes(bus: Bus, run_ids: tuple[str, str], agents: tuple[AgentConfig, AgentConfig]) -> list[TextChange]:
    one, other = agents
    left, right = _parameter_texts(one.params, other.params)
    if one.source and other.source and one.source != other.source:
        left, right = await _stored_texts(bus, one) | left, await _stored_texts(bus, other) | right
    # A file that was copied under another name and then edited is still one file.
    gone, new = ([name for name in own if name not in theirs] for own, theirs in ((left, right), (right, left)))
    is_renamed = len(gone) == len(new) == 1 and gone[0].endswith(".py") and new[0].endswith(".py")
    pairs = [(name, name) for name in left | right if not (is_renamed and name in (*gone, *new))]
    changes = []
    for before, after in [*pairs, *([(gone[0], new[0])] if is_renamed else [])]:
        old_lines, new_lines = left.get(before, "").splitlines(), right.get(after, "").splitlines()
        lines = unified_diff(old_lines, new_lines, f"{run_ids[0]}: {before}", f"{run_ids[1]}: {after}", lineterm="")
        if diff := "\n".join(lines):
            changes.append(TextChange(after, diff))
    return changes


async def _stored_texts(bus: Bus, agent: AgentConfig) -> dict[str, str]:
    assert agent.source is not None
    data = await bus.content.get("blob", agent.source)
    if agent.kind == "python":
        return bundle_files(data)
    keys = msgspec.to_builtins(decode_skill(data))
    return {f"skill.{key}": _as_text(value) for key, value in keys.items() if value is not None}


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else msgspec.json.format(msgspec.json.encode(value)).decode()


def _parameter_texts(one: dict[str, Any], other: dict[str, Any]) -> tuple[dict[str, str], dict[str, str]]:
    """Those that a table of settings would cut short, as a prompt that is passed to a Python agent."""
    names = [
        name
        for name, value in (*one.items(), *other.items())
        if isinstance(value, str) and ("\n" in value or len(value) > _LONGEST_PLAIN_PARAMETER)
    ]
    left, right = ({f"agent.params.{n}": _as_text(each[n]) for n in names if n in each} for each in (one, other))
    return left, right

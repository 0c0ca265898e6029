"""Skills, checked and in normal form, so that one content has one version however it was saved."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from msgspec import Struct
from msgspec.structs import asdict, replace

from backtape.adapters.specs.conversion import convert, refuse
from backtape.adapters.specs.toml_files import read_toml
from backtape.adapters.specs.values import shown
from backtape.events.errors import InputError
from backtape.events.skill import Skill, ToolName
from backtape.events.times import duration_ms

SERVER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}")
_PROSE = ("strategy", "thesis", "entry", "exit", "risk")


def load_skill(source: str | os.PathLike[str] | Skill | Mapping[str, Any]) -> Skill:
    place, data = (os.fspath(source), read_toml(source)) if isinstance(source, str | os.PathLike) else ("skill", source)
    skill = convert(data, Skill, place)
    can_enter = not {"propose_signal", "propose_target", "propose_rebalance"}.isdisjoint(skill.tools)
    tools = set(skill.tools) if can_enter else {*skill.tools, "propose_order"}
    prose: dict[str, Any] = {key: re.sub("\r\n?", "\n", getattr(skill, key) or "").strip() or None for key in _PROSE}
    skill = replace(
        skill,
        name=skill.name.strip(),
        tools=tuple(name for name in get_args(ToolName) if name in tools),
        mcp=tuple(sorted(set(skill.mcp))),
        **prose,
    )
    refuse(list(_broken_rules(skill)), place)
    return skill


def _broken_rules(skill: Skill) -> Iterator[str]:
    if not skill.name or not skill.name.isprintable():
        yield f'name must be printable text, like "momentum", not {shown(skill.name)}.'
    if not (skill.strategy or skill.thesis or skill.entry):
        yield 'it describes no strategy. Add strategy = "plain words", or a thesis, or entry, exit and risk rules.'
    for entry in skill.mcp:
        if not SERVER_NAME.fullmatch(entry.partition(".")[0]) or entry.endswith("."):
            yield (
                f'mcp: {shown(entry)} is not a name like "research" or "research.search". '
                "A skill only names its servers; the spec says where they are, under [model.mcp.NAME]."
            )
    for key, text in (("interval", skill.context.interval), ("news_window", skill.context.news_window)):
        try:
            if text is not None and not duration_ms(text, f"context.{key}") and key == "interval":
                yield f'context.interval must be longer than "{text}". Leave it out for the bars as they are.'
        except InputError as error:
            yield str(error)


def skill_toml(skill: Skill) -> str:
    """A file that loads as this same version."""

    def lines(section: Struct) -> list[str]:
        fields = asdict(section).items()
        return [f"{key} = {_toml(value)}" for key, value in fields if isinstance(value, str | int | tuple)]

    return "\n".join([*lines(skill), "", "[context]", *lines(skill.context)])


def _toml(value: str | int | tuple[str, ...]) -> str:
    """TOML reads JSON's strings and lists, save that it wants a few more characters escaped."""
    if isinstance(value, str) and "\n" in value:
        return '"""\n' + "".join(f"{_toml(line)[1:-1]}\n" for line in value.split("\n")) + '"""'
    return re.sub("[\x7f-\x9f]", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(value, ensure_ascii=False))

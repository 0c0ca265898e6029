"""Each user's skills on the bus. A version is named by the hash of its content, so it can never change."""

from collections import Counter

import msgspec
from msgspec import Struct

from backtape.adapters.bus import Bus
from backtape.adapters.processes import now_ms
from backtape.events.control import LOCAL_USER
from backtape.events.digest import content_name
from backtape.events.errors import NotFoundError, did_you_mean
from backtape.events.skill import Skill, encode_skill
from backtape.events.times import to_iso

SHORT_VERSION = 12


class SkillVersion(Struct, frozen=True, kw_only=True):
    name: str
    number: int  # counts one user's versions of this name, from 1
    version: str  # the SHA-256 that a run's `config.agent.source` holds
    created_at: str
    skill: Skill


class _Stored(Struct, frozen=True):
    created_at: int
    skill: Skill


def key_part(text: str) -> str:
    """Any text as one token of a key."""
    return content_name(text.encode())[:32]


async def save_skill(bus: Bus, skill: Skill, user: str = LOCAL_USER) -> SkillVersion:
    """Takes a skill from `load_skill`. Saving the same content again changes nothing."""
    version = content_name(encode_skill(skill))
    key = f"skill.{key_part(user)}.{key_part(skill.name)}.{version}"
    await bus.state.put(key, msgspec.json.encode(_Stored(now_ms(), skill)), 0)
    return await find_skill(bus, user, skill.name, version)


async def list_skills(bus: Bus, user: str = LOCAL_USER, name: str | None = None) -> list[SkillVersion]:
    """Oldest first."""
    records = await bus.state.items(f"skill.{key_part(user)}" + ("" if name is None else f".{key_part(name)}"))
    counts, versions = Counter[str](), []
    for key, (value, _) in sorted(records.items(), key=lambda record: record[1][1]):
        stored = msgspec.json.decode(value, type=_Stored)
        skill = stored.skill
        counts[skill.name] += 1
        versions.append(
            SkillVersion(
                name=skill.name,
                number=counts[skill.name],
                version=key.rpartition(".")[2],
                created_at=to_iso(stored.created_at),
                skill=skill,
            )
        )
    return versions


async def find_skill(bus: Bus, user: str, name: str, version: str | int | None = None) -> SkillVersion:
    """By its number, or by four or more characters of its hash, or else the latest."""
    versions = await list_skills(bus, user, name)
    if not versions:
        names = {each.name for each in await list_skills(bus, user)}
        remedy = did_you_mean(name, names) if names else "A skill is stored when it is first run."
        raise NotFoundError(f"There is no skill {name!r}. {remedy}")
    if version is None:
        return versions[-1]
    wanted = str(version)
    found = [each for each in versions if str(each.number) == wanted]
    found = found or [each for each in versions if len(wanted) >= 4 and each.version.startswith(wanted)]
    if len(found) != 1:
        raise NotFoundError(f"The skill {name!r} has no version {wanted!r}. Give a number from 1 to {len(versions)}.")
    return found[0]

"""A user's skills and their versions."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Path, Response

from backtape.adapters.specs import load_skill
from backtape.events.errors import InputError
from backtape.events.skill import Skill
from backtape.service.session import Session
from backtape.service.store.skills import SkillVersion, find_skill, list_skills, save_skill
from backtape.web.answers import Page, Paging, Window, answer, documented, encoded
from backtape.web.bodies import SKILL_EXAMPLE
from backtape.web.problems import blaming, invalid
from backtape.web.server import CurrentUser, TheServer

SkillName = Annotated[str, Path(min_length=1, max_length=80)]

router = APIRouter(tags=["skills"])


@router.get("/skills", responses={200: documented(Page[SkillVersion])})
async def list_latest_skills(server: TheServer, user: CurrentUser, window: Paging) -> Response:
    """The latest version of each skill that you have saved or run, by name."""
    return answer(await server.reading(_latest, user, window))


@router.post("/skills", status_code=201, responses={201: documented(SkillVersion, "Saved")})
async def create_skill_version(
    body: Annotated[dict[str, Any], Body(examples=[SKILL_EXAMPLE])], server: TheServer, user: CurrentUser
) -> Response:
    """Takes the keys of a skill file. Content that was saved before keeps its version."""
    return answer(await server.reading(_saved, user, body), 201)


@router.get("/skills/{name:path}/versions", responses={200: documented(Page[SkillVersion])})
async def list_skill_versions(name: SkillName, server: TheServer, user: CurrentUser, window: Paging) -> Response:
    """Oldest first."""
    return answer(await server.reading(_versions, user, name, window))


@router.get("/skills/{name:path}/versions/{version}", responses={200: documented(SkillVersion)})
async def read_skill_version(
    name: SkillName,
    version: Annotated[str, Path(max_length=64, description="Its number, or the start of its hash.")],
    server: TheServer,
    user: CurrentUser,
) -> Response:
    with blaming("version"):
        return answer(await server.reading(_version, user, name, version))


async def _latest(session: Session, user: str, window: Window) -> bytes:
    latest = {each.name: each for each in await list_skills(session.bus, user)}
    return encoded(window.page([latest[name] for name in sorted(latest)]))


async def _saved(session: Session, user: str, table: dict[str, Any]) -> SkillVersion:
    try:
        skill = load_skill(table)
    except InputError as error:
        keys = (key for key in (*table, *Skill.__struct_fields__) if str(error).startswith(f"skill: {key}"))
        raise invalid(max(keys, key=len, default="body"), str(error)) from None
    return await save_skill(session.bus, skill, user)


async def _versions(session: Session, user: str, name: str, window: Window) -> bytes:
    with blaming("name"):
        await find_skill(session.bus, user, name)
    return encoded(window.page(await list_skills(session.bus, user, name)))


async def _version(session: Session, user: str, name: str, version: str) -> SkillVersion:
    return await find_skill(session.bus, user, name, version)

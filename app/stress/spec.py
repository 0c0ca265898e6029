"""Scenarios and recipes as their author writes them. Times are in seconds."""

from typing import Annotated, Any, Literal

from msgspec import Meta

from backtape.events.faults import FaultSpec
from backtape.events.sections import Section
from backtape.events.stress import ScenarioKind

_WEEK_S = 7 * 86_400
Seconds = Annotated[float, Meta(gt=0, le=_WEEK_S)]
SecondsOrZero = Annotated[float, Meta(ge=0, le=_WEEK_S)]
Assertions = Annotated[tuple[str, ...], Meta(max_length=100)]


class Target(Section, frozen=True, kw_only=True):
    """Exactly one of `url`, `python`, `chat` and `bus`."""

    url: str | None = None
    python: Any = None  # "file.py:name" or "package.module:name", or from Python an async callable
    chat: str | None = None  # the base URL of an OpenAI-compatible endpoint
    bus: bool = False
    timeout: Seconds | None = None  # of one request, from when it is sent

    method: str | None = None
    headers: dict[str, str] | None = None
    body: str | dict[str, Any] | list[Any] | None = None
    statuses: Annotated[tuple[Annotated[int, Meta(ge=100, le=599)], ...], Meta(min_length=1)] | None = None

    model: str | None = None
    api_key_env: str | None = None
    prompt: str | None = None
    max_tokens: Annotated[int, Meta(ge=1, le=1_000_000)] | None = None

    batch: Annotated[int, Meta(ge=1, le=1_000)] | None = None

    def __repr__(self) -> str:
        return "Target(...)"  # its URL and headers may hold secrets


class Workload(Section, frozen=True, kw_only=True):
    rps: Annotated[float, Meta(gt=0, le=100_000)]
    concurrency: Annotated[int, Meta(ge=1, le=10_000)] = 100
    ramp_up: SecondsOrZero = 0.0


class Scenario(Section, frozen=True, kw_only=True):
    id: str
    kind: ScenarioKind = "load"
    tags: tuple[str, ...] = ()
    target: Target
    duration: Seconds
    workload: Workload
    timeout: Seconds | None = None  # of the whole scenario; overrides the recipe's
    drain: SecondsOrZero = 5.0
    assertions: Assertions | None = None

    fault: FaultSpec | None = None
    recovery: Seconds | None = None
    steady_assertions: Assertions | None = None
    recovery_assertions: Assertions | None = None


class Match(Section, frozen=True, kw_only=True):
    """The scenarios that have any of these ids, tags or kinds."""

    ids: tuple[str, ...] | None = None
    tags: tuple[str, ...] | None = None
    kinds: tuple[ScenarioKind, ...] | None = None


class Selection(Match, frozen=True, kw_only=True):
    """With no ids, tags or kinds, every scenario. A list to exclude holds ids and tags."""

    only_kinds: Annotated[tuple[ScenarioKind, ...], Meta(min_length=1)] | None = None  # narrows, where `kinds` adds
    exclude: tuple[str, ...] | Match = ()


class Recipe(Section, frozen=True, kw_only=True):
    select: Selection | Literal["all"] = "all"
    exclude: tuple[str, ...] | Match = ()
    mode: Literal["sequential", "parallel"] = "sequential"
    max_parallel: Annotated[int, Meta(ge=1, le=100)] = 4
    timeout: Seconds | None = None  # of each scenario
    fail_fast: bool = False


class StressFile(Section, frozen=True, kw_only=True):
    scenarios: Annotated[tuple[Scenario, ...], Meta(min_length=1, max_length=1_000)]
    recipes: dict[str, Recipe] = {}  # noqa: RUF012 - msgspec copies empty defaults

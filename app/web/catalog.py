"""What the workspace offers: its specs, data, agents and skills, and the models that its owner configured."""

import time
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from msgspec import Struct

from backtape.adapters.specs import convert, load_spec, read_toml
from backtape.events.errors import BacktapeError, InputError, did_you_mean
from backtape.events.model import ModelSpec
from backtape.events.sections import Section
from backtape.events.spec import Spec
from backtape.web.agent_files import agents_in
from backtape.web.data_files import data_kind
from backtape.web.problems import blaming, invalid
from backtape.web.workspace import Workspace

MODELS_FILE = "models.toml"
SKILL_KEYS = ("strategy", "thesis", "entry")
MAX_FILES = 20_000
_LOOKING_S = 10.0  # what was learnt of the data files is remembered, so the next listing gets further


class SpecEntry(Struct, frozen=True, kw_only=True):
    path: str
    agent: str | None = None
    skill: str | None = None
    models: list[str] = []
    is_job: bool = False
    error: str | None = None  # why it cannot be run


class DataEntry(Struct, frozen=True):
    path: str
    bytes: int
    kind: str


class AgentEntry(Struct, frozen=True):
    reference: str
    name: str
    params: dict[str, Any]


class SkillEntry(Struct, frozen=True):
    path: str
    name: str


class ModelEntry(Struct, frozen=True):
    name: str
    max_usd: float | None


class Listing(Struct, frozen=True, kw_only=True):
    """`truncated` says that there were too many files to look at. One that was missed can still be named."""

    specs: list[SpecEntry]
    data: list[DataEntry]
    agents: list[AgentEntry]
    skills: list[SkillEntry]
    models: list[ModelEntry]
    truncated: bool


class _ModelsFile(Section, frozen=True):
    models: tuple[ModelSpec, ...] = ()


class Catalog:
    """One look at the workspace, for one request."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace

    def listing(self) -> Listing:
        relative, deadline, data = self._workspace.relative, time.monotonic() + _LOOKING_S, []
        for path in self._files:
            if time.monotonic() < deadline and (kind := data_kind(path)):
                data.append(DataEntry(relative(path), path.stat().st_size, kind))
        truncated = time.monotonic() >= deadline or len(self._files) == MAX_FILES
        named: dict[str, dict[str, Any]] = {
            relative(spec.agent.python): {} for spec in self._specs if spec.agent.python
        }
        defined = {
            f"{relative(path)}:{name}": parameters
            for path in self._files
            if path.suffix == ".py"
            for name, parameters in agents_in(path).items()
        }
        return Listing(
            specs=[self._entry(path) for path, table in self._tables.items() if "market" in table],
            data=data,
            agents=[AgentEntry(key, key.rpartition(":")[2], value) for key, value in sorted((named | defined).items())],
            skills=[
                SkillEntry(relative(path), str(table.get("name", path.stem)))
                for path, table in self._tables.items()
                if _is_skill(table)
            ],
            models=[ModelEntry(name, same[0].max_usd) for name, same in self._models.items() if len(same) == 1],
            truncated=truncated,
        )

    def agent(self, reference: str) -> str:
        """The absolute reference of an agent that the owner wrote as one."""
        file, _, name = reference.rpartition(":")
        if not file.endswith(".py") or not name.isidentifier():
            raise invalid("agent", 'agent: name a file and an agent in it, like "agent.py:MyAgent".')
        path = self._workspace.file(file, "agent")
        absolute = f"{path}:{name}"
        if name not in agents_in(path) and all(spec.agent.python != absolute for spec in self._specs):
            raise invalid("agent", f"agent: {file} defines no agent named {name!r}. GET /workspace lists the agents.")
        self._workspace.confine_agent(absolute, "agent")
        return absolute

    def model(self, name: str) -> ModelSpec:
        same = self._models.get(name, [])
        if len(same) == 1:
            return same[0]
        if same:
            cause = f"specs define {name!r} in different ways. The server's owner can settle it in {MODELS_FILE}."
        else:
            remedy = did_you_mean(name, self._models) if self._models else f"Models go in {MODELS_FILE}."
            cause = f"the server's owner has configured no model {name!r}. {remedy}"
        raise invalid("model", f"model: {cause}")

    def definitions(self, name: str) -> list[ModelSpec]:
        return self._models.get(name, [])

    @cached_property
    def _files(self) -> list[Path]:
        return list(islice(self._workspace.walk(), MAX_FILES))

    @cached_property
    def _tables(self) -> dict[Path, dict[str, Any]]:
        tables = {}
        for path in (path for path in self._files if path.suffix == ".toml"):
            with suppress(InputError):
                tables[path] = read_toml(path)
        return tables

    @cached_property
    def _specs(self) -> list[Spec]:
        specs = []
        for path in (path for path, table in self._tables.items() if "market" in table):
            with suppress(InputError):
                specs.append(load_spec(path))
        return [spec for spec in specs if not spec.agent.python or self._workspace.holds(spec.agent.python)]

    @cached_property
    def _models(self) -> dict[str, list[ModelSpec]]:
        """The distinct definitions of each name."""
        found: dict[str, list[ModelSpec]] = {}
        for model in (model for spec in self._specs for model in models_of(spec)):
            if model not in found.setdefault(model.title, []):
                found[model.title].append(model)
        with blaming("model"):
            return found | {model.title: [model] for model in configured_models(self._workspace)}

    def _entry(self, path: Path) -> SpecEntry:
        relative = self._workspace.relative
        try:
            spec = self._workspace.spec(relative(path))
        except BacktapeError as error:
            return SpecEntry(path=relative(path), error=relative(str(error)).removeprefix("config_path: "))
        agent, skill = (
            relative(each) if isinstance(each, str) else None for each in (spec.agent.python, spec.agent.skill)
        )
        models = [model.title for model in models_of(spec)]
        return SpecEntry(path=relative(path), agent=agent, skill=skill, models=models, is_job=bool(spec.models))


def _is_skill(table: dict[str, Any]) -> bool:
    return not table.keys().isdisjoint(SKILL_KEYS)


def models_of(spec: Spec) -> tuple[ModelSpec, ...]:
    return (spec.model, *spec.models) if spec.model else spec.models


def configured_models(workspace: Workspace) -> tuple[ModelSpec, ...]:
    path = workspace.root / MODELS_FILE
    table = read_toml(path) if workspace.holds(path) and path.is_file() else {}
    return () if "market" in table else convert(table, _ModelsFile, MODELS_FILE).models

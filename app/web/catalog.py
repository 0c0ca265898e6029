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
from backtape.web.agent_files import Agents, Parameter, ValueType, agents_in
from backtape.web.data_files import examine
from backtape.web.problems import RefusalError, blaming, invalid
from backtape.web.workspace import Workspace, data_patterns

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
    types: dict[str, ValueType | None]


class SkillEntry(Struct, frozen=True):
    path: str
    name: str


class ModelEntry(Struct, frozen=True):
    name: str
    max_usd: float | None


class LeftOut(Struct, frozen=True):
    path: str
    reason: str


class Listing(Struct, frozen=True, kw_only=True):
    """`truncated` says that there were too many files to look at. One that was missed can still be named."""

    specs: list[SpecEntry]
    data: list[DataEntry]
    agents: list[AgentEntry]
    skills: list[SkillEntry]
    models: list[ModelEntry]
    left_out: list[LeftOut]  # files that seem meant as one of these, and cannot be used
    truncated: bool


class _ModelsFile(Section, frozen=True):
    models: tuple[ModelSpec, ...] = ()


class Catalog:
    """One look at the workspace, for one request."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._reasons: dict[Path, str] = {}

    def listing(self) -> Listing:
        relative, deadline, data = self._workspace.relative, time.monotonic() + _LOOKING_S, []
        for path in self._files:
            kind, reason = examine(path) if time.monotonic() < deadline else (None, None)
            if kind:
                data.append(DataEntry(relative(path), path.stat().st_size, kind))
            elif reason and path not in self._named_by_specs:
                self._reasons[path] = reason
        truncated = time.monotonic() >= deadline or len(self._files) == MAX_FILES
        named: Agents = {relative(spec.agent.python): {} for spec in self._specs if spec.agent.python}
        defined = {
            f"{relative(path)}:{name}": parameters
            for path in self._files
            if path.suffix == ".py"
            for name, parameters in self._agents_in(path).items()
        }
        return Listing(
            specs=[self._entry(path) for path, table in self._tables.items() if "market" in table],
            data=data,
            agents=[agent_entry(reference, parameters) for reference, parameters in sorted((named | defined).items())],
            skills=[
                SkillEntry(relative(path), str(table.get("name", path.stem)))
                for path, table in self._tables.items()
                if _is_skill(table)
            ],
            models=self.offered_models(),
            left_out=[LeftOut(relative(path), reason) for path, reason in sorted(self._reasons.items())],
            truncated=truncated,
        )

    def offered_models(self) -> list[ModelEntry]:
        """None while the models file is broken: a spec's model of the same name might lack the owner's cap."""
        try:
            return [ModelEntry(name, same[0].max_usd) for name, same in self._models.items() if len(same) == 1]
        except RefusalError as error:
            self._note(self._workspace.root / MODELS_FILE, error)
            return []

    def agent(self, reference: str) -> str:
        """The absolute reference of an agent that the owner wrote as one."""
        file, _, name = reference.rpartition(":")
        if not file.endswith(".py") or not name.isidentifier():
            raise invalid("agent", 'agent: name a file and an agent in it, like "agent.py:MyAgent".')
        path = self._workspace.file(file, "agent")
        absolute = f"{path}:{name}"
        if name not in (defined := self._agents_in(path)) and all(s.agent.python != absolute for s in self._specs):
            remedy = self._reasons.get(path) or (did_you_mean(name, defined) if defined else "An agent has `decide`.")
            raise invalid("agent", f"agent: {file} defines no agent named {name!r}. {remedy}")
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

    def as_configured(self, model: ModelSpec) -> ModelSpec:
        """The owner's present definition of a run's model, whose cap may have been raised since."""
        same = [each for each in self._models.get(model.title, []) if each.base_url == model.base_url]
        return same[0] if len(same) == 1 else model

    def _agents_in(self, path: Path) -> Agents:
        try:
            return agents_in(path)
        except InputError as error:
            self._note(path, error)
            return {}

    def _note(self, path: Path, error: BacktapeError) -> None:
        reason = self._workspace.relative(str(error)).removeprefix(self._workspace.relative(path)).lstrip(":, ")
        self._reasons[path] = reason.replace("line", "Line", reason.startswith("line"))

    @cached_property
    def _files(self) -> list[Path]:
        return list(islice(self._workspace.walk(), MAX_FILES))

    @cached_property
    def _tables(self) -> dict[Path, dict[str, Any]]:
        tables = {}
        for path in (path for path in self._files if path.suffix == ".toml"):
            try:
                tables[path] = read_toml(path)
            except InputError as error:
                self._note(path, error)
        return tables

    @cached_property
    def _specs(self) -> list[Spec]:
        specs = []
        for path in (path for path, table in self._tables.items() if "market" in table):
            with suppress(InputError):
                specs.append(load_spec(path))
        return [spec for spec in specs if not spec.agent.python or self._workspace.holds(spec.agent.python)]

    @cached_property
    def _named_by_specs(self) -> set[Path]:
        """A spec may map such a file's columns, or read it as a dated table or as one of the agent's."""
        found: set[Path] = set()
        for pattern in {each for spec in self._specs for each in (*data_patterns(spec.market), *spec.agent.files)}:
            with suppress(RefusalError):
                found.update(self._workspace.matches(pattern, "config_path"))
        return found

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
            reason = relative(str(error)).removeprefix("config_path: ")
            return SpecEntry(path=relative(path), is_job="models" in self._tables[path], error=reason)
        agent, skill = (
            relative(each) if isinstance(each, str) else None for each in (spec.agent.python, spec.agent.skill)
        )
        models = [model.title for model in models_of(spec)]
        return SpecEntry(path=relative(path), agent=agent, skill=skill, models=models, is_job=bool(spec.models))


def agent_entry(reference: str, parameters: dict[str, Parameter]) -> AgentEntry:
    defaults = {name: each.default for name, each in parameters.items()}
    return AgentEntry(reference, reference.rpartition(":")[2], defaults, {n: p.type for n, p in parameters.items()})


def _is_skill(table: dict[str, Any]) -> bool:
    return not table.keys().isdisjoint(SKILL_KEYS)


def models_of(spec: Spec) -> tuple[ModelSpec, ...]:
    return tuple(model for model in (spec.model, *spec.models) if model and model.enabled)


def configured_models(workspace: Workspace) -> tuple[ModelSpec, ...]:
    path = workspace.root / MODELS_FILE
    table = read_toml(path) if workspace.holds(path) and path.is_file() else {}
    models = () if "market" in table else convert(table, _ModelsFile, MODELS_FILE).models
    return tuple(model for model in models if model.enabled)

"""From a spec's agent to what a run stores, and from that to the objects that the engine asks."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import cast

from msgspec.structs import replace

from backtape.adapters.agent_code import build_agent, instantiate, pack_agent
from backtape.adapters.agent_code.captured_tables import DatedTable, dated_tables
from backtape.adapters.agent_code.class_state import separate_copy
from backtape.adapters.agent_code.files import read_files
from backtape.adapters.agent_code.frames import logged_frames
from backtape.adapters.agent_code.versions import versions_of
from backtape.adapters.bus import Bus
from backtape.adapters.frames import frame_of
from backtape.adapters.specs import load_skill
from backtape.engine.core import configs_of
from backtape.engine.features.decorator import marked_methods
from backtape.engine.features.source import Features
from backtape.engine.market.periods import Period, period_of
from backtape.engine.market.replayer import Replayer
from backtape.engine.model.skill_agent import SkillAgent
from backtape.engine.ports import Agent
from backtape.engine.recorded_agent import RecordedAgent
from backtape.engine.rehearsal import Supplied, is_same_agent, supplied
from backtape.events.config import AgentConfig, MarketConfig, RunConfig
from backtape.events.control import RunState, SegmentRef
from backtape.events.digest import content_name
from backtape.events.errors import InputError
from backtape.events.model import ModelSpec
from backtape.events.model import model_config as model_config
from backtape.events.run import FeaturesComputed, Turn
from backtape.events.skill import Skill, decode_skill, encode_skill
from backtape.events.spec import AgentSpec
from backtape.events.times import to_iso
from backtape.projections.figures import counted
from backtape.service.runner.features import FeatureCode, history_of, stored_history
from backtape.service.runner.models import check_python_fit, check_skill_fit, equipped
from backtape.service.session import Session
from backtape.service.store.stored_run import StoredRun


@dataclass(frozen=True)
class Built:
    """An agent that nobody else holds, good for one run."""

    agent: object
    feature_code: FeatureCode | None
    features: Features | None = None  # computed and checked on that run's ticks


@dataclass(frozen=True)
class PreparedAgent:
    config: AgentConfig
    source: bytes | None  # to be stored on the bus
    folder: str | None
    instance: Built | None  # built to prove that it builds
    warnings: tuple[str, ...] = ()
    skill: Skill | None = None
    files: Mapping[str, bytes] = field(default_factory=dict)  # to be stored on the bus
    feature_code: FeatureCode | None = None
    dated_tables: Sequence[DatedTable] = ()


def prepare_agent(spec: AgentSpec, inherited: Mapping[str, bytes] | None = None) -> PreparedAgent:
    """A fork's agent has the `inherited` files, unless its spec lists others."""
    if spec.skill is not None:
        return _prepare_skill(spec)
    if spec.python is None:
        raise InputError(
            'The spec names no agent. Add python = "agent.py:MyAgent" or skill = "skill.toml" under [agent].'
        )
    packed, files, warnings = pack_agent(spec.python), read_files(spec.files) or inherited or {}, []
    if packed.data is None:
        warnings.append(
            f"The agent's code was not stored ({packed.why_not}), "
            "so resuming or re-running it needs the agent passed in."
        )
    live = None if isinstance(spec.python, str) else spec.python
    if live is None and packed.data is not None:
        instance = build_agent(packed.data, spec.params, packed.folder)
    else:
        if (twin := separate_copy(live)) is None:
            warnings.append(
                f"The agent {packed.name} cannot be copied, so its run changes it. Make a new one for each run."
            )
        instance = instantiate(live if twin is None else twin, spec.params)
    config = AgentConfig(
        name=packed.name, source=content_name(packed.data) if packed.data else None, files=file_hashes(files)
    )
    code = _feature_code(instance, packed.data, live, files, packed.folder)
    return PreparedAgent(
        with_terms(config, spec),
        packed.data,
        packed.folder,
        Built(instance, code),
        tuple(warnings),
        files=files,
        feature_code=code,
        dated_tables=dated_tables(instance),
    )


def _prepare_skill(spec: AgentSpec) -> PreparedAgent:
    if spec.files:
        raise InputError("agent.files are for a Python agent. Remove them, and give a skill its tables in market.data.")
    skill = load_skill(spec.skill)
    source = encode_skill(skill)
    config = AgentConfig(name=skill.name, kind="skill", source=content_name(source))
    return PreparedAgent(with_terms(config, spec), source, None, None, skill=skill)


def with_terms(config: AgentConfig, spec: AgentSpec) -> AgentConfig:
    """With the keys of a spec that do not name the agent's code or files."""
    every = Period() if spec.every is None else period_of(spec.every, "agent.every")
    return replace(
        config,
        params=spec.params,
        every_ms=every.ms or None,
        every_months=every.months or None,
        seed=spec.seed,
        on_failure=spec.on_failure,
        max_failures_in_a_row=spec.max_failures_in_a_row,
    )


def file_hashes(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: content_name(data) for name, data in files.items()}


def on_market(
    agent: PreparedAgent, market: MarketConfig, replayer: Replayer | None, is_paper: bool = False
) -> PreparedAgent:
    """With its features computed and checked on these ticks, and a warning if it holds data from their time."""
    instance, code = agent.instance, agent.feature_code
    if code and replayer:
        history = history_of(replayer, market)
        if is_paper:  # the warm-up shows whether they work, and they are never handed a later bar
            code.features(agent.config, market, history).compute(history.end_at, history.end_at, checks=False)
        else:
            first = next(index for index in range(len(replayer)) if not replayer.is_warmup(index))
            features = code.checked(agent.config, market, history, replayer.ref(first, "").first_at)
            instance = instance and dataclasses.replace(instance, features=features)
    warnings = (*agent.warnings, *table_warnings(agent.dated_tables, market.start_at))
    return dataclasses.replace(agent, instance=instance, warnings=warnings, dated_tables=())


def table_warnings(tables: Sequence[DatedTable], start_at: int) -> list[str]:
    if not (reaching := [table for table in tables if table.last_at > start_at]):
        return []
    return [
        f"The agent holds {counted(len(reaching), 'table')} with times that reach into the run, so it may see the "
        f"future. First: {reaching[0].name}, which runs to {to_iso(reaching[0].last_at)}. Compute indicators in a "
        "@backtape.features method, which is checked for look-ahead, and give dated tables as [market.data.NAME]."
    ]


async def on_stored_ticks(
    bus: Bus, agent: PreparedAgent, market: MarketConfig, segments: Sequence[SegmentRef], since: int
) -> PreparedAgent:
    """As `on_market`, for a fork or a job that trades from `since`."""
    if agent.feature_code:
        agent.feature_code.checked(agent.config, market, await stored_history(bus, market, segments), since)
    warnings = (*agent.warnings, *table_warnings(agent.dated_tables, since))
    return dataclasses.replace(agent, warnings=warnings, dated_tables=())


async def check_extension(bus: Bus, run: StoredRun, segments: Sequence[SegmentRef]) -> None:
    """Features that fail on the newer ticks must leave the run complete. Imported code waits for the run's consent."""
    if not run.state.imported and any(isinstance(event, FeaturesComputed) for event in run.events):
        agent = await restore_agent(bus, run.state, run.latest_config.agent, check=True)
        await on_stored_ticks(bus, agent, run.config.market, segments, run.through_at + 1)


async def store_agent(bus: Bus, agent: PreparedAgent) -> None:
    for blob in (*([] if agent.source is None else [agent.source]), *agent.files.values()):
        await bus.content.put("blob", blob)


def _feature_code(
    instance: object, source: bytes | None, live: object | None, files: Mapping[str, bytes], folder: str | None
) -> FeatureCode | None:
    return FeatureCode(source, live, files, folder) if marked_methods(type(instance)) else None


def check_fit(agent: PreparedAgent, model: ModelSpec | None) -> None:
    """That the agent and the model can work together."""
    if (skill := agent.skill) is None:
        check_python_fit(agent.instance and agent.instance.agent, model)
        return
    check_skill_fit(skill, model)
    if agent.config.params:
        raise InputError("agent.params are for a Python agent. Remove them, and say what you want in the skill.")


async def cast_for(
    session: Session,
    run: StoredRun,
    turns: Sequence[Turn],
    resources: AsyncExitStack,
    rerun_all: bool = False,
    given: object | None = None,
) -> list[Agent]:
    """An agent for each of the run's configs. Those that a fork replaced are played from the log, unless `rerun_all`.

    A copy of `given` takes the place of the last one's stored code.
    """
    configs = configs_of(run.config, turns)
    agents: list[Supplied] = []
    for index in reversed(range(len(configs))):
        if agents and is_same_agent(configs[index].agent, configs[index + 1].agent):
            agents.append(agents[-1])
        elif agents and not rerun_all:
            agents.append(supplied(RecordedAgent(run.events)))
        else:
            agents.append(await supplied_agent(session.bus, run, configs[index], None if agents else given))
    return [*equipped(session.bus, run, configs, agents[::-1], resources)]


def wrapped(agents: Sequence[Agent], wrap: Callable[[Agent], Agent]) -> list[Supplied]:
    """An agent that serves several configs stays one."""
    each = {id(agent): dataclasses.replace(own := supplied(agent), agent=wrap(own.agent)) for agent in agents}
    return [each[id(agent)] for agent in agents]


async def supplied_agent(bus: Bus, run: StoredRun, config: RunConfig, given: object | None) -> Supplied:
    logged, folder = config.agent, run.state.agent_folder
    if given is None and logged.source is None:
        raise InputError(
            f"Run {run.state.run_id}: the code of its agent {logged.name} could not be stored. "
            "From Python, pass a fresh one as agent=."
        )
    source = b"" if logged.source is None else await bus.content.get("blob", logged.source)
    if given is None and logged.kind == "skill":
        return Supplied(SkillAgent(decode_skill(source)), versions=versions_of(None))
    files = await stored_files(bus, logged)
    features = None
    if isinstance(given, Built):
        agent, code, features = given.agent, given.feature_code, given.features
    elif given is not None:
        agent = given if (twin := separate_copy(given)) is None else twin
        # It is built already, with whatever parameters it has.
        code, logged = _feature_code(agent, None, given, files, None), replace(logged, params={})
    else:
        agent = build_agent(source, logged.params, folder)
        code = _feature_code(agent, source, None, files, folder)
    if code and features is None:
        is_paper = run.plan.live is not None
        history = await stored_history(bus, config.market, run.segments, grows=is_paper)
        features = code.features(logged, config.market, history, is_paper)
    if features:
        features.follow([*run.events, *run.turns])
    versions = versions_of(
        source if logged.kind == "python" else None, files.values(), ("numpy", "pandas") if code else ()
    )
    return Supplied(
        cast("Agent", agent), features, files, partial(logged_frames, is_stored=bool(source)), versions, frame_of
    )


async def stored_files(bus: Bus, config: AgentConfig) -> dict[str, bytes]:
    return {name: await bus.content.get("blob", content) for name, content in config.files.items()}


async def restore_agent(
    bus: Bus, state: RunState, config: AgentConfig, check: bool, paths: Sequence[str] = ()
) -> PreparedAgent:
    """A run's stored agent, for use in another. `check` builds it, to refuse bad parameters before anything is made.

    The files at `paths` replace those that it had.
    """
    if config.kind == "skill" and config.source is not None:
        return PreparedAgent(config, None, None, None, skill=decode_skill(await bus.content.get("blob", config.source)))
    files = read_files(paths)
    config, code = replace(config, files=file_hashes(files)) if files else config, None
    if (check or files) and config.source is not None:
        source = await bus.content.get("blob", config.source)
        instance = build_agent(source, config.params, state.agent_folder)
        code = _feature_code(instance, source, None, files or await stored_files(bus, config), state.agent_folder)
    return PreparedAgent(config, None, state.agent_folder, None, files=files, feature_code=code)

"""What a trigger asks for. All that can be wrong with the spec or its files is found here."""

import asyncio
from dataclasses import dataclass

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.data import load_market
from backtape.adapters.processes import now_ms
from backtape.engine.market.columns import MarketData
from backtape.events.base import FORMAT_VERSION
from backtape.events.config import MarketConfig, RunConfig
from backtape.events.control import LOCAL_USER
from backtape.events.errors import InputError
from backtape.events.rules import Rules, rules_of
from backtape.events.spec import Spec
from backtape.jobs.days import Calendar, Finished
from backtape.jobs.records import comparison_of
from backtape.jobs.tape import cut_of, read_tape
from backtape.service.lifecycle.create import Prepared, PreparedMarket
from backtape.service.lifecycle.join import load_newer, read_played
from backtape.service.lifecycle.market_times import range_of, with_days
from backtape.service.runner.agents import PreparedAgent, check_fit, prepare_agent

MAX_MODELS = 32  # each has a thread and connections of its own in one worker


@dataclass(frozen=True)
class Asked:
    spec: Spec  # with `models`, and no `model`
    source: str
    user: str
    restart: bool
    agent: PreparedAgent

    @property
    def comparison(self) -> str:
        return comparison_of(self.user, self.source)

    def config_on(self, market: MarketConfig) -> RunConfig:
        """What the models' runs have in common."""
        return Prepared(self.spec, PreparedMarket(market, None, ()), self.agent).config


@dataclass(frozen=True)
class JobRequest(Asked):
    """With its data, read by the rules of the tape that it is for."""

    data: MarketData
    calendar: Calendar
    end_at: int | None
    finished: Finished


def read_request(spec: Spec, source: str | None, user: str = LOCAL_USER, restart: bool = False) -> Asked:
    """Takes a spec from `load_spec`. Without a `source`, the comparison is named after the agent."""
    spec = _with_models(spec)
    agent = prepare_agent(spec.agent)
    if agent.source is None:
        raise InputError(
            f"The agent {agent.config.name} cannot be sent to a worker. {' '.join(agent.warnings)} "
            'Put it in a file and name it as "agent.py:Class".'
        )
    for model in spec.models:
        check_fit(agent, model)
    return Asked(spec, source or agent.config.name, user, restart, agent)


async def with_data(bus: Bus, asked: Asked, tape_name: str | None) -> JobRequest:
    """Data that carries on the comparison's tape is read as an extension's is, in that tape's format."""
    market = asked.spec.market
    if tape_name and not asked.restart:
        tape = await read_tape(bus, tape_name)
        data = await asyncio.to_thread(load_newer, market, await read_played(bus, tape.segments), tape.market.rules)
        if cut_of(market, data) == tape.cut:
            return _request(asked, data, tape.market.rules)
    return _request(asked, await asyncio.to_thread(load_market, market), rules_of(FORMAT_VERSION))


def _request(asked: Asked, data: MarketData, rules: Rules) -> JobRequest:
    market = asked.spec.market
    calendar = Calendar(market.calendar, data, market.timezone, rules)
    _, end_at = range_of(market, with_days(data, market.calendar, market.timezone, rules), rules)
    finished = calendar.finished(end_at, now_ms())
    return JobRequest(**vars(asked), data=data, calendar=calendar, end_at=end_at, finished=finished)


def _with_models(spec: Spec) -> Spec:
    if spec.model and spec.models:
        raise InputError("The spec has both [model] and [[models]]. Move the one into [[models]], or remove it.")
    models = (spec.model,) if spec.model else spec.models
    if not models:
        raise InputError("A job compares models, and the spec has none. Add a [[models]] section for each.")
    if not (models := tuple(model for model in models if model.enabled)):
        raise InputError("Every one of [[models]] has enabled = false. Enable at least one.")
    if len(models) > MAX_MODELS:
        raise InputError(f"The spec has {len(models)} [[models]], and a job takes {MAX_MODELS}. Split it in two.")
    if spec.live is not None:
        raise InputError("A job plays the finished days of files, so it cannot use [live]. Remove that section.")
    titles = [model.title for model in models]
    if twice := next((title for title in titles if titles.count(title) > 1), None):
        raise InputError(f"Two [[models]] are both called {twice!r}. Give each a label of its own.")
    return replace(spec, model=None, models=models)

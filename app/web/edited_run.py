"""A new run from an earlier one's stored settings, agent and ticks, with a request's changes."""

from dataclasses import dataclass

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.events.control import Plan, RunState
from backtape.events.spec import MarketSpec, Spec
from backtape.service.lifecycle.create import (
    Prepared,
    PreparedMarket,
    account_specs,
    prepare_market,
    store_run,
    traded_ticks,
)
from backtape.service.lifecycle.estimate import Estimate, estimate_rest, estimate_run
from backtape.service.lifecycle.fork import changed_config
from backtape.service.lifecycle.resume import agent_not_stored
from backtape.service.lifecycle.setup import Setup, setup_after
from backtape.service.runner.agents import on_market, on_stored_ticks, restore_agent, store_agent
from backtape.service.store.origins import require_run
from backtape.service.store.registry import create_state, new_id
from backtape.service.store.skills import SHORT_VERSION, save_skill
from backtape.service.store.stored_run import StoredRun, read_run, store_plan
from backtape.web.bodies import NewRun
from backtape.web.catalog import Catalog
from backtape.web.problems import blaming, invalid
from backtape.web.request_spec import requested_market, requested_settings
from backtape.web.workspace import Workspace

_OF_ITS_ORIGIN = (" at the fork, ", " these costs")  # in the warnings of a fork and a recost, which this run is not


@dataclass(frozen=True)
class Draft:
    """A checked run that is not yet stored. With `ticks_of`, it plays that run's ticks."""

    prepared: Prepared
    ticks_of: StoredRun | None = None

    async def store(self, bus: Bus, user: str, labels: dict[str, str]) -> RunState:
        """Queued. With `ticks_of`, hold a pin on the bus's content."""
        prepared, run = self.prepared, self.ticks_of
        if run is None:
            return await store_run(bus, prepared, None, None, user, labels)
        agent, segments = prepared.agent, tuple(run.segments)
        await store_agent(bus, agent)
        if agent.skill is not None:
            labels = labels | {"skill_version": (await save_skill(bus, agent.skill, user)).version[:SHORT_VERSION]}
        inherited = (each for each in run.plan.warnings if not any(words in each for words in _OF_ITS_ORIGIN))
        plan = Plan(
            format=prepared.config.format,
            config=prepared.config,
            segments=segments,
            warnings=tuple(dict.fromkeys((*inherited, *agent.warnings))),
            sources=run.plan.sources,
            waiting=run.plan.waiting,
            benchmark=run.plan.benchmark,
        )
        model, before = prepared.spec.model, run.state.model
        still_true = ("data", "replies") if model and before and model.base_url == before.base_url else ("data",)
        return await create_state(
            bus,
            new_id(),
            None,
            plan=await store_plan(bus, plan),
            agent=agent.config.name,
            ticks_total=traded_ticks(segments),
            user=user,
            model=model,
            agent_folder=agent.folder,
            labels={key: text for key, text in run.state.labels.items() if key in still_true} | labels,
        )

    async def estimate(self, bus: Bus) -> Estimate:
        if self.ticks_of is None:
            return await estimate_run(bus, self.prepared)
        if self.prepared.agent.skill is not None and self.prepared.agent.source is not None:
            await bus.content.put("blob", self.prepared.agent.source)  # the estimate reads a skill from the bus
        return await estimate_rest(bus, self.ticks_of, None, self.prepared.config, self.prepared.spec.model)


async def edited_run(bus: Bus, workspace: Workspace, user: str, run_id: str, request: NewRun) -> Draft:
    """A spec or picked files replace only its market. On its own ticks it keeps its format, as a rerun does."""
    run = await read_run(bus, run_id)
    require_run(run.state)
    setup = await setup_after(bus, run, run.turns)
    market_spec = requested_market(workspace, request)
    if market_spec is None:
        market = PreparedMarket(setup.config.market, None, ())
    else:
        with blaming("config_path" if request.config_path else "bars", request.settings):
            market = prepare_market(market_spec)
    model = setup.state.model and Catalog(workspace).as_configured(setup.state.model)
    settings = await requested_settings(bus, workspace, user, request, model, ())
    of_market = [key for key in settings if key.startswith("market.")]
    if of_market and market_spec is None:
        remedy = "To change it, choose a spec or data files as well."
        raise invalid(f"settings.{of_market[0]}", f"{of_market[0]} shaped the stored data of run {run_id}. {remedy}")
    others = {key: value for key, value in settings.items() if key not in of_market}
    before = Setup(replace(setup.config, market=market.config), setup.state)
    with blaming("agent" if request.agent else "skill" if request.skill else "settings", request.settings):
        config, agent, model = await changed_config(bus, before, others, workspace.root)
        if market_spec is None:
            agent = await on_stored_ticks(bus, agent, market.config, run.segments, market.config.start_at)
        else:
            if agent.source is None:  # its features have yet to be checked on this market
                agent = await restore_agent(bus, setup.state, agent.config, check=True)
            agent = on_market(agent, market.config, market.replayer)
    if config.agent.source is None:
        raise agent_not_stored(run_id, config.agent)
    spec = Spec(market=market_spec or MarketSpec(kind=market.config.kind), model=model, **account_specs(config))
    return Draft(Prepared(spec, market, agent), None if market_spec else run)

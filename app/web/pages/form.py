"""What the forms offer, the type of each setting, and the value that a field has when it is left empty."""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from msgspec import inspect as types
from msgspec.json import encode

from backtape.adapters.agent_code.bundle import decode_bundle
from backtape.adapters.bus import Bus
from backtape.adapters.specs.schema import options, type_info
from backtape.events.config import AgentConfig
from backtape.events.errors import BacktapeError, InputError
from backtape.events.skill import decode_skill
from backtape.events.spec import MarketSpec, Spec
from backtape.events.times import duration_text
from backtape.service.lifecycle.fork import shared_history
from backtape.service.lifecycle.setup import setup_after
from backtape.service.session import Session
from backtape.service.store.skills import list_skills
from backtape.service.store.stored_run import read_run
from backtape.web.agent_files import Parameter, ValueType, agents_of
from backtape.web.catalog import Catalog, agent_entry
from backtape.web.workspace import Workspace, patterns_in

_VALUE_TYPES: dict[type, ValueType] = {
    types.BoolType: "boolean",
    types.IntType: "integer",
    types.FloatType: "number",
    types.StrType: "text",
}


async def form_choices(session: Session, workspace: Workspace, user: str) -> bytes:
    """`defaults` is by a spec's path, with "" for no spec."""
    listing, defaults = Catalog(workspace).listing(), {"": _spec_defaults(Spec(market=MarketSpec()))}
    for entry in listing.specs:
        with suppress(BacktapeError):  # its entry says what is wrong with it
            defaults[entry.path] = _spec_defaults(workspace.spec(entry.path))
    saved = [{"name": each.name, "number": each.number} for each in await list_skills(session.bus, user)]
    return encode({"workspace": listing, "defaults": defaults, "saved_skills": saved, "types": dict(_setting_types())})


async def run_setup(session: Session, workspace: Workspace, run_id: str, at: int | None) -> bytes:
    """What a fork at `at` would begin from, or else the run's latest settings."""
    bus = session.bus
    run = await read_run(bus, run_id)
    setup = await setup_after(bus, run, run.turns if at is None else shared_history(run, at)[1])
    config, model = setup.config, setup.state.model
    agent, months = config.agent, config.agent.every_months
    defaults = {
        "broker.cash": config.broker.cash,
        "broker.leverage": config.broker.leverage,
        "broker.taker_bps": config.broker.taker_bps,
        "broker.maker_bps": config.broker.maker_bps,
        "broker.slippage_bps": config.broker.slippage_bps,
        "agent.every": f"{months}mo" if months else agent.every_ms and duration_text(agent.every_ms),
        "agent.params": agent.params,
        "model.max_usd": model and model.max_usd,
    }
    is_skill = agent.kind == "skill" and agent.source is not None
    return encode(
        {
            "run_id": run_id,
            "agent": agent_entry(agent.name, await _stored_parameters(bus, agent)),
            "skill": decode_skill(await bus.content.get("blob", str(agent.source))) if is_skill else None,
            "model": model and model.title,
            "models": Catalog(workspace).offered_models(),
            "defaults": defaults,
            "types": dict(_setting_types()),
        }
    )


async def _stored_parameters(bus: Bus, agent: AgentConfig) -> dict[str, Parameter]:
    if agent.kind == "python" and agent.source is not None:
        with suppress(InputError):
            bundle = decode_bundle(await bus.content.get("blob", agent.source))
            return agents_of(bundle.files[bundle.entry]).get(bundle.name, {})
    return {}


def _spec_defaults(spec: Spec) -> dict[str, Any]:
    return {
        "market.start": spec.market.start,
        "market.end": spec.market.end,
        "market.benchmark": ", ".join(map(os.path.basename, patterns_in(spec.market.benchmark))) or None,
        "broker.cash": spec.broker.cash,
        "broker.leverage": spec.broker.leverage,
        "broker.taker_bps": spec.broker.taker_bps,
        "agent.every": spec.agent.every,
        "agent.params": spec.agent.params,
        "model.max_usd": spec.model and spec.model.max_usd,
    }


def _setting_types() -> Iterator[tuple[str, ValueType]]:
    """Of each key of a spec that takes a plain value."""
    spec = type_info(Spec)
    assert isinstance(spec, types.StructType)
    for section in spec.fields:
        table = options(section.type)[0]
        for key in table.fields if isinstance(table, types.StructType) else ():
            known = (_VALUE_TYPES.get(type(member)) for member in options(key.type))
            if value_type := next(filter(None, known), None):
                yield f"{section.name}.{key.name}", value_type

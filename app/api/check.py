"""Checking a spec without running it. Nothing is stored, and no server is started."""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from backtape.adapters.model.keys import model_key
from backtape.adapters.specs import load_spec, with_settings
from backtape.adapters.specs.json_schema import spec_schema
from backtape.api.run import SpecSource
from backtape.events.errors import InputError
from backtape.events.model import ModelSpec
from backtape.events.times import to_iso
from backtape.projections.caveats.events import funding_caveats
from backtape.service.lifecycle.create import prepare
from backtape.service.runner.agents import check_fit, prepare_agent


class SpecCheck(Struct, frozen=True, kw_only=True):
    """A spec that would start. One with only a live feed has no symbols, ticks or period yet."""

    ok: bool = True
    agent: str
    models: list[str]
    symbols: tuple[str, ...] = ()
    start: str | None = None
    end: str | None = None
    warnings: list[str]


def check(spec: SpecSource, *, settings: Mapping[str, Any] | None = None) -> SpecCheck:
    """Checks a spec, its data and its agent as `run` does, and raises `InputError` at a mistake. It stores nothing."""
    loaded = with_settings(load_spec(spec), settings) if settings else load_spec(spec)
    models = loaded.models or (loaded.model,)
    titles = [model.title for model in models if model]
    if loaded.live is not None and loaded.market.bars is None:
        agent = prepare_agent(loaded.agent)
        check_fit(agent, loaded.model)
        return SpecCheck(agent=agent.config.name, models=titles, warnings=list(agent.warnings))
    key_warnings = [warning for model in models if model and (warning := _missing_key(model))]
    prepared = prepare(replace(loaded, model=models[0], models=()))
    for model in models[1:]:
        check_fit(prepared.agent, model)
    market = prepared.market
    assert market.replayer is not None
    return SpecCheck(
        agent=prepared.agent.config.name,
        models=titles,
        symbols=market.config.symbols,
        start=to_iso(market.config.start_at),
        end=to_iso(market.replayer.end_at),
        warnings=[*funding_caveats(market.config), *market.warnings, *prepared.agent.warnings, *key_warnings],
    )


def _missing_key(model: ModelSpec) -> str | None:
    """Only a warning, since a spec is often checked where its secrets are not."""
    try:
        model_key(model)
    except InputError as error:
        return str(error)
    return None


def schema() -> dict[str, Any]:
    """The JSON Schema of a spec file, for editors and scripts."""
    return spec_schema()

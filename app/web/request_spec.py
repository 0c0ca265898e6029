"""From a request to the settings and the spec that it asks for, with nothing in them but what it may choose."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.data.keys import DATA_KEYS
from backtape.adapters.specs import load_skill, with_settings
from backtape.adapters.specs.paths import absolute_source
from backtape.events.model import ModelSpec
from backtape.events.skill import Skill
from backtape.events.spec import MarketSpec, Spec
from backtape.service.store.skills import find_skill
from backtape.web.bodies import AgentChanges, NewRun
from backtape.web.catalog import SKILL_KEYS, Catalog
from backtape.web.data_files import examine
from backtape.web.problems import blaming, invalid
from backtape.web.workspace import Workspace, patterns_in

# A list of what is allowed, so that a key which the spec gains later is closed until it is put here.
_SETTABLE = re.compile(
    r"(broker|risk|signals)\.\w+|broker\.symbols\..+|model\.max_usd"
    r"|agent\.(every|seed|on_failure|max_failures_in_a_row|params(\.\w+)*)"
    r"|market\.(kind|calendar|start|end|warmup|news_delay|timezone|news_timezone|stamp|interval|date_order|decimal"
    r"|adjusted|funding_unit|on_bad_row|price_scale|trust_actions|on_data_end)"
)
_OWN_FIELD = {"agent.python": "agent", "agent.skill": "skill", "model": "model", "model.name": "model"}
_OWN_FIELD |= {f"market.{key}": key for key in (*DATA_KEYS, "benchmark")}
_URL_OR_OUTSIDE_PATH = re.compile(r"://|^\s*([/\\~]|[A-Za-z]:[/\\])|(^|[/\\])\.\.([/\\]|$)")


async def requested_spec(bus: Bus, workspace: Workspace, user: str, request: NewRun) -> Spec:
    spec = Spec(market=MarketSpec()) if request.config_path is None else workspace.spec(request.config_path)
    settings = _data_settings(workspace, request)
    settings |= await requested_settings(bus, workspace, user, request, spec.model, spec.models)
    if spec.market.bars is None and request.bars is None:
        raise invalid("bars" if request.config_path else "config_path", "Give a spec's config_path, or pick bars.")
    if spec.models and request.model is None:
        raise invalid("model", "This spec compares several models. Pick one, or start it as a job.")
    agent = spec.agent
    if "agent.skill" in settings or settings.get("agent.python", agent.python) != agent.python:
        agent = replace(agent, python=None, skill=None, params={}, files=())
    if not (agent.python or agent.skill or request.agent or request.skill):
        raise invalid("agent", "Pick an agent or a skill.")
    with blaming("settings", request.settings):
        changed = with_settings(replace(spec, agent=agent, models=()), settings, workspace.root)
    workspace.confine_benchmark(changed.market, "config_path")
    return changed


def requested_market(workspace: Workspace, request: NewRun) -> MarketSpec | None:
    """The market alone, if the request names a spec or any data."""
    if not (settings := _data_settings(workspace, request)) and request.config_path is None:
        return None
    market = MarketSpec() if request.config_path is None else workspace.spec(request.config_path).market
    for key, value in request.settings.items():
        if key.startswith("market."):
            check_setting(key, value)
            settings[key] = value
    with blaming("settings", request.settings):
        market = with_settings(Spec(market=market), settings, workspace.root).market
    workspace.confine_benchmark(market, "config_path")
    return market


async def requested_settings(
    bus: Bus,
    workspace: Workspace,
    user: str,
    request: AgentChanges,
    model: ModelSpec | None,
    others: tuple[ModelSpec, ...],
) -> dict[str, Any]:
    """`model` and `others` are the models of the spec or the run that is being changed."""
    for key, value in request.settings.items():
        check_setting(key, value)
    if request.agent is not None and request.skill is not None:
        raise invalid("skill", "A run has one agent. Give agent or skill, not both.")
    catalog, chosen = Catalog(workspace), dict[str, Any]()
    if request.agent is not None:
        chosen["agent.python"] = catalog.agent(request.agent)
    if request.skill is not None:
        with blaming("skill"):
            chosen["agent.skill"] = await _skill(bus, workspace, user, request.skill)
    if request.model is not None:
        own = next((each for each in (model, *others) if each and each.title == request.model), None)
        chosen["model"] = model = own or catalog.model(request.model)
    if request.skill is not None and model is None:
        raise invalid("model", "A skill needs a model to follow it. Pick one of the server's models.")
    if "model.max_usd" in request.settings:
        check_cap(request.settings["model.max_usd"], model, "settings.model.max_usd")
    return chosen | request.settings


def check_cap(asked_usd: object, model: ModelSpec | None, field: str) -> None:
    """A request may lower the owner's cap on a run's spend, and never raise it."""
    if model is None:
        raise invalid(field, f"{field}: this run uses no model.")
    if model.max_usd is not None and not (isinstance(asked_usd, int | float) and asked_usd <= model.max_usd):
        raise invalid(field, f"{field}: the server's owner allows a run of {model.title} at most ${model.max_usd:g}.")


async def _skill(bus: Bus, workspace: Workspace, user: str, given: str | dict[str, Any]) -> Skill:
    if isinstance(given, str):
        return load_skill(workspace.toml(given, "skill", SKILL_KEYS, "a skill"))
    if given.keys() != {"name", "version"}:
        return load_skill(given)
    version = None if given["version"] == "latest" else str(given["version"])
    return (await find_skill(bus, user, str(given["name"]), version)).skill


def check_setting(key: str, value: object) -> None:
    field = f"settings.{key}"
    if key in _OWN_FIELD:
        raise invalid(field, f"{key} cannot go in settings. Use the field `{_OWN_FIELD[key]}`.")
    if not _SETTABLE.fullmatch(key):
        allowed = "broker.*, risk.*, signals.*, agent.params.*, agent.every, agent.seed, model.max_usd"
        raise invalid(field, f"A request cannot set {key!r}. It can set {allowed} and market's dates and options.")
    if any(_URL_OR_OUTSIDE_PATH.search(text) for text in _texts(value)):
        raise invalid(field, f"{key}: a request cannot give a URL, or a path that leads out of the workspace.")


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, Mapping):
        yield from _texts([*value, *value.values()])
    elif isinstance(value, list):
        for each in value:
            yield from _texts(each)
    elif isinstance(value, str):
        yield value


def _data_settings(workspace: Workspace, request: NewRun) -> dict[str, Any]:
    picked = {key: source for key in DATA_KEYS if (source := getattr(request, key, None)) is not None}
    settings = {f"market.{key}": _picked_data(workspace, source, key) for key, source in picked.items()}
    if (name := request.benchmark) is not None:
        path = workspace.root / name
        is_symbol = name.isprintable() and workspace.holds(path) and not (glob.has_magic(name) or os.path.exists(path))
        settings["market.benchmark"] = name if is_symbol else _picked_data(workspace, name, "benchmark")
    return settings


def _picked_data(workspace: Workspace, source: object, field: str) -> object:
    with blaming(field):
        absolute = absolute_source(source, workspace.root, field)
    for pattern in patterns_in(absolute):
        for file in workspace.matches(pattern, field):
            if (kind := examine(file).kind) is None:
                remedy = examine(file).reason or "A file that needs market.columns must be named by a spec."
                raise invalid(field, f"{field}: {workspace.relative(file)} is not known as market data. {remedy}")
            if kind != field and kind != "bars":  # bars may carry rates, splits and dividends
                raise invalid(field, f"{field}: {workspace.relative(file)} holds {kind}, not {field}.")
    return absolute

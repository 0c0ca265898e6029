"""What a run will cost and how long it will take, without calling its model."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.model.prices import price
from backtape.engine.context import Context
from backtape.engine.core import Engine
from backtape.engine.features.source import Features
from backtape.engine.journal import Journal
from backtape.engine.market.replayer import Replayer
from backtape.engine.market.segment import Segment
from backtape.engine.model.calling import whole_request
from backtape.engine.model.conversation import body_of
from backtape.engine.model.skill_agent import SkillAgent
from backtape.engine.rehearsal import Supplied
from backtape.events.config import RunConfig
from backtape.events.control import SegmentRef
from backtape.events.errors import InputError
from backtape.events.model import ModelSpec, NamedModelSpec
from backtape.events.skill import Skill, decode_skill
from backtape.events.spec import Spec
from backtape.service.lifecycle.consent import Consent
from backtape.service.lifecycle.create import Prepared, prepare, prepare_market
from backtape.service.runner.features import FeatureCode, stored_history
from backtape.service.spend.budgets import dollars
from backtape.service.spend.usage import Usage, read_usage
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import StoredRun

CONFIRM_OVER_USD = 5.0

# What is assumed of a model that has not been run here.
_BYTES_A_TOKEN = 3  # prices and JSON take more tokens than prose
_STEPS = 3
_OUTPUT_TOKENS_A_CALL = 300
_RESULT_TOKENS_A_STEP = 400
_SECONDS_A_CALL = 6.0
_PYTHON_PROMPT_BYTES = 6_000


class UnconfirmedCostError(InputError):
    """A run's estimated cost is high or unknown, and nobody agreed to it."""


class Estimate(Struct, frozen=True, kw_only=True):
    model: str | None
    decisions: int  # at most: an agent whose every symbol is in a signal is not asked
    calls: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    usd_per_decision: float | None = 0.0
    cost_usd: float | None = 0.0  # None is unknown, which is not zero
    seconds: float = 0.0  # spent waiting for the model
    basis: Literal["earlier_runs", "prompt_size", "assumed_prompt", "no_model"] = "no_model"
    needs_confirmation: bool = False
    parts: tuple["Estimate", ...] = ()  # one for each of a comparison's models


async def estimate_spec(bus: Bus, spec: Spec) -> Estimate:
    """Takes a spec from `load_spec`. A comparison's models run side by side, so it lasts as long as the slowest."""
    if not spec.models:
        return await estimate_run(bus, prepare(spec))
    if not (models := [each for each in spec.models if each.enabled]):
        raise InputError("Every one of [[models]] has enabled = false. Enable at least one.")
    market = prepare_market(spec.market)
    parts = [await estimate_run(bus, prepare(replace(spec, model=each, models=()), market)) for each in models]
    together = _sum(parts, ", ".join(each.title for each in models), sum(part.decisions for part in parts))
    return replace(together, seconds=max(part.seconds for part in parts), parts=tuple(parts))


def _sum(parts: Sequence[Estimate], model: str, decisions: int) -> Estimate:
    costs = [part.cost_usd for part in parts]
    cost_usd = None if None in costs else round(sum(cost or 0 for cost in costs), 9)
    return Estimate(
        model=model,
        decisions=decisions,
        calls=sum(part.calls for part in parts),
        input_tokens=sum(part.input_tokens for part in parts),
        output_tokens=sum(part.output_tokens for part in parts),
        usd_per_decision=None if cost_usd is None else round(cost_usd / (decisions or 1), 9),
        cost_usd=cost_usd,
        seconds=round(sum(part.seconds for part in parts), 3),
        basis=next((part.basis for part in parts if part.basis != "earlier_runs"), "earlier_runs"),
        needs_confirmation=_is_dear(costs),
    )


async def estimate_run(bus: Bus, prepared: Prepared) -> Estimate:
    built = prepared.agent.instance
    probe = _Probe(prepared.config, prepared.agent.skill, features=built.features if built else None)
    for ref, segment in _segments_of(prepared.market.replayer):
        await probe.play(ref, segment)
    return await _estimate(bus, prepared.spec.model, probe)


async def estimate_rest(
    bus: Bus,
    run: StoredRun,
    after: int | None = None,
    config: RunConfig | None = None,
    model: ModelSpec | None = None,
    feature_code: FeatureCode | None = None,
    newer: Replayer | None = None,
) -> Estimate:
    """Of a stored run's decisions after a time, or of all: as it stands, or under a fork's config and model.

    `feature_code` is run, to learn when the agent wakes. `newer` has the ticks of an extension.
    """
    config, skill = config or run.latest_config, None
    if config.agent.kind == "skill" and config.agent.source:
        skill = decode_skill(await bus.content.get("blob", config.agent.source))
    features = None
    if feature_code:
        history = await stored_history(bus, config.market, run.segments, grows=newer is not None)
        for _, segment in _segments_of(newer):
            history.add(segment)
        features = feature_code.checked(config.agent, config.market, history, config.market.start_at)
    probe = _Probe(config, skill, after, features)
    async for ref, segment in load_segments(bus, run.segments):
        await probe.play(ref, segment)
    for ref, segment in _segments_of(newer):
        await probe.play(ref, segment)
    return await _estimate(bus, model or run.state.model, probe)


def _segments_of(replayer: Replayer | None) -> Iterator[tuple[SegmentRef, Segment]]:
    if replayer is not None:
        for index in range(len(replayer)):
            segment = replayer.segment(index)
            yield segment.ref("", replayer.is_warmup(index)), segment


def confirm_cost(estimates: Iterable[Estimate], consent: Consent) -> None:
    """Asks once for all of them together, if that is over the threshold or unknown."""
    priced = [each for each in estimates if each.model is not None]
    if not _is_dear([each.cost_usd for each in priced]):
        return
    decisions = f"{sum(each.decisions for each in priced):,} decisions"
    if unknown := sorted({str(each.model) for each in priced if each.cost_usd is None}):
        question = f"The price of {', '.join(unknown)} is unknown, so the cost of {decisions} is too."
        remedy = "Set model.usd_per_million_input and model.usd_per_million_output, or accept it"
    else:
        question = f"The estimated cost is {dollars(sum(each.cost_usd or 0 for each in priced))}, for {decisions}."
        remedy = "Decide less often with agent.every, or accept it"
    if not (consent(question) if callable(consent) else consent):
        raise UnconfirmedCostError(f"{question} Nothing was started. {remedy} with --yes (from Python, yes=True).")


def _is_dear(costs: Sequence[float | None]) -> bool:
    return None in costs or sum(cost or 0 for cost in costs) > CONFIRM_OVER_USD


class _Probe:
    """An agent that only counts, so that decisions fall exactly where the engine will ask for them."""

    def __init__(
        self, config: RunConfig, skill: Skill | None, after: int | None = None, features: Features | None = None
    ) -> None:
        self.config = config
        self.skill = skill
        self.decisions = 0
        self.opening_bytes = _PYTHON_PROMPT_BYTES
        self._after = after
        self._agent = skill and SkillAgent(skill)
        self._engine = Engine(config, [Supplied(self, features)], Journal())

    async def play(self, ref: SegmentRef, segment: Segment) -> None:
        index = 0
        while index < ref.ticks:
            index = await self._engine.advance(ref, segment, index)
            if (failure := self._engine.last_failure) is not None:
                raise InputError(f"The skill's context cannot be shown: {failure}")

    def decide(self, ctx: Context) -> None:
        if self._after is not None and ctx._view.at <= self._after:
            return
        self.decisions += 1
        # The first prompts are short of history, so it is measured again at decisions 2, 4, 8 and so on.
        if self._agent and self.config.model and self.decisions.bit_count() == 1:
            messages, tools = self._agent.opening(self._agent.scene(ctx, self.config))
            self.opening_bytes = len(
                msgspec.json.encode(body_of(whole_request(self.config.model, messages, tools, {})))
            )


async def _estimate(bus: Bus, model: ModelSpec | None, probe: _Probe) -> Estimate:
    """A named model counts as called at every decision."""
    if model is None:
        return Estimate(model=None, decisions=probe.decisions)
    parts = [await _estimate_one(bus, each, probe) for each in model.each]
    return _sum(parts, ", ".join(each.title for each in model.each), probe.decisions) if model.named else parts[0]


async def _estimate_one(bus: Bus, model: NamedModelSpec, probe: _Probe) -> Estimate:
    decisions, source, growth = probe.decisions, probe.config.agent.source, 1.0
    usage = await read_usage(bus, model, source) if source else None
    if not _is_telling(usage):
        usage = await read_usage(bus, model)
        if probe.skill and usage and usage.opening_bytes:
            growth = probe.opening_bytes * usage.decisions / usage.opening_bytes
    has_history = _is_telling(usage)
    if usage is None or not has_history:
        usage, growth = _assumed(model, probe), 1.0
    share = decisions / usage.decisions
    calls, sent, written = usage.calls * share, usage.input_tokens * growth * share, usage.output_tokens * share
    cost_usd: float | None
    was_charged = has_history and not usage.unpriced_calls and not usage.calls_at_given_prices
    if was_charged and model.usd_per_million_input is None:
        # What was really charged, which allows for cached prompts and for providers that state their own cost.
        cost_usd = usage.cost_usd * (sent + written) / (usage.input_tokens + usage.output_tokens)
    else:
        # A call at a time, since some prices are tiered by a request's size.
        each = price(model, round(sent / (calls or 1)), round(written / (calls or 1)))
        cost_usd = None if each is None else float(each) * calls
    return Estimate(
        model=model.title,
        decisions=decisions,
        calls=round(calls),
        input_tokens=round(sent),
        output_tokens=round(written),
        usd_per_decision=None if cost_usd is None else round(cost_usd / (decisions or 1), 9),
        cost_usd=None if cost_usd is None else round(cost_usd, 9),
        seconds=round(usage.seconds * share, 3),
        basis="earlier_runs" if has_history else "prompt_size" if probe.skill else "assumed_prompt",
        needs_confirmation=_is_dear([cost_usd]),
    )


def _is_telling(usage: Usage | None) -> bool:
    return usage is not None and usage.decisions > 0 and usage.input_tokens > 0


def _assumed(model: NamedModelSpec, probe: _Probe) -> Usage:
    """One decision. Each step sends all that came before it again."""
    steps = min(_STEPS, probe.skill.max_steps) if probe.skill else 1
    written = min(_OUTPUT_TOKENS_A_CALL, model.max_output_tokens)
    opening = probe.opening_bytes // _BYTES_A_TOKEN
    return Usage(
        model=model.name,
        decisions=1,
        calls=steps,
        input_tokens=sum(opening + step * (written + _RESULT_TOKENS_A_STEP) for step in range(steps)),
        output_tokens=steps * written,
        seconds=steps * _SECONDS_A_CALL,
    )

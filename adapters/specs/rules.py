"""What a spec's types cannot say: the rules that involve two keys, or the meaning of some text."""

from collections.abc import Iterator
from datetime import date, datetime

from backtape.adapters.specs.broker import broken_broker_rules
from backtape.adapters.specs.models import broken_model_rules
from backtape.engine.market.periods import period_of
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec, SignalSpec, Spec
from backtape.events.times import DAY_MS, duration_ms, to_ms


def broken_rules(spec: Spec) -> list[str]:
    return [
        *_dates(spec.market),
        *_durations(spec),
        *_agent(spec),
        *broken_broker_rules(spec),
        *_signal_bounds(spec.signals),
        *_models(spec),
    ]


def _dates(market: MarketSpec) -> Iterator[str]:
    start, end = market.start, market.end
    if isinstance(start, date) and isinstance(end, date):
        last_ms = to_ms(end) + (0 if isinstance(end, datetime) else DAY_MS - 1)
        if to_ms(start) > last_ms:
            yield f"market.start ({start.isoformat()}) is after market.end ({end.isoformat()}). Swap or change them."


def _durations(spec: Spec) -> Iterator[str]:
    delays = {f"market.data.{name}.delay": table.delay for name, table in spec.market.data.items()}
    for key, text in {"market.news_delay": spec.market.news_delay, **delays, "agent.every": spec.agent.every}.items():
        try:
            if text is not None and key != "agent.every":
                duration_ms(text, key)
            elif text is not None and not any(period_of(text, key)):
                yield f'agent.every must be longer than "{text}". Leave it out to decide at every tick.'
        except InputError as error:
            yield str(error)


def _agent(spec: Spec) -> Iterator[str]:
    if spec.agent.skill is None:
        return
    if spec.agent.python is not None:
        yield "agent.python and agent.skill are both set, but a run has one agent. Remove one of them."
    elif spec.model is None and not spec.models:
        yield "agent.skill needs a model to follow it. Add a [model] section with its name, or [[models]] for a job."


def _models(spec: Spec) -> Iterator[str]:
    if spec.model is not None:
        yield from broken_model_rules(spec.model, "model")
        if not spec.model.enabled:
            yield "model.enabled is false, which leaves the run without its model. It is for one of [[models]]."
    for index, model in enumerate(spec.models):
        yield from broken_model_rules(model, f"models[{index}]")


def _signal_bounds(signals: SignalSpec) -> Iterator[str]:
    for name in signals.__struct_fields__:
        if name.startswith("min_"):
            partner = name.replace("min_", "max_", 1)
            least, most = getattr(signals, name), getattr(signals, partner, None)
            if least is not None and most is not None and least > most:
                yield f"signals.{name} ({least:g}) is above signals.{partner} ({most:g}). Swap or change them."

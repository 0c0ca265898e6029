"""What a model may have known of the period that it traded."""

import re
from collections.abc import Iterator
from itertools import groupby

from backtape.events.model import ModelConfig
from backtape.events.times import DAY_MS, to_iso, to_ms
from backtape.projections.tally import Tally

_SEARCHING_NAME = re.compile(r":online\b|-search-|deep-research|(^|/)sonar\b")
_SEARCHING_OPTIONS = ("web_search_options", "search_parameters", "enable_search", "plugins")


def model_caveats(tally: Tally) -> Iterator[str]:
    """A fork that changes the model or its mask does not change what the history before it was shown."""
    changes = [next(same) for _, same in groupby(tally.models, lambda each: _sight(each[1]))]
    ends = [*(at for at, _ in changes[1:]), tally.last_at]
    stretches = [(model, at, end) for (at, model), end in zip(changes, ends, strict=False) if model is not None]
    for model, start_at, end_at in stretches:
        during = f"{model.name} from {to_iso(start_at)} to {to_iso(end_at)}: " if len(changes) > 1 else ""
        yield from (during + caveat for caveat in _memory_caveats(model, start_at, end_at))
        for key, named in model.named.items():
            yield from (f"{during}model.named.{key}: {each}" for each in _memory_caveats(named, start_at, end_at))


def _sight(model: ModelConfig | None) -> object:
    return model and (model.name, model.knowledge_cutoff, model.blind, model.blind_news, _searches(model))


def _searches(model: ModelConfig) -> bool:
    return bool(_SEARCHING_NAME.search(model.name)) or any(name in model.options for name in _SEARCHING_OPTIONS)


def _memory_caveats(model: ModelConfig, start_at: int, end_at: int) -> Iterator[str]:
    if _searches(model):
        yield (
            "By its name or options the model may search the web, which is outside the time gate. "
            "Use a model that cannot search."
        )
    if model.knowledge_cutoff is None:
        yield (
            "The model may remember this period from its training. "
            "Set model.knowledge_cutoff to be told how much of the range it could have seen."
        )
    elif end_at > start_at:
        known_ms = min(to_ms(model.knowledge_cutoff) + DAY_MS, end_at) - start_at  # the cutoff's own day is known
        cutoff = f"the model's knowledge cutoff ({model.knowledge_cutoff})"
        if known_ms <= 0:
            yield f"None of the range (0%) precedes {cutoff}."
        else:
            share, days = 100 * known_ms / (end_at - start_at), f"{known_ms / DAY_MS:,.1f}"
            yield (
                f"{share:.3g}% of the range ({days} of {(end_at - start_at) / DAY_MS:,.1f} days) precedes {cutoff}, "
                "so the model may remember what happened. Start after that date, or set model.blind."
            )
    if model.blind:
        news = "news was withheld" if model.blind_news == "withheld" else "headlines still told of events and people"
        yield (
            f"Symbols, dates and price levels were masked, and {news}. "
            "The model could still recognise a price path, the funding rates or the trading hours. "
            "Only a period after its knowledge cutoff rules that out."
        )

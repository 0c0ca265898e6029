"""What a reader has to know before trusting a run's figures."""

import re
from collections.abc import Iterator
from itertools import groupby

from backtape.events.config import RunConfig
from backtape.events.model import ModelConfig
from backtape.events.times import DAY_MS, to_iso, to_ms
from backtape.projections.tally import Tally

_SEARCHING_NAME = re.compile(r":online\b|-search-|deep-research|(^|/)sonar\b")
_SEARCHING_OPTIONS = ("web_search_options", "search_parameters", "enable_search", "plugins")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def caveats_of(config: RunConfig, tally: Tally) -> list[str]:
    found = []
    unfunded = [symbol for symbol in config.market.symbols if symbol not in config.market.funded]
    if config.market.kind == "perp" and unfunded:
        names = ", ".join(unfunded[:5]) + (f" and {len(unfunded) - 5} more" if len(unfunded) > 5 else "")
        found.append(
            f"No funding rates for {names}, so no funding was paid or received. "
            'Give market.funding, or set market.kind = "spot".'
        )
    if tally.failed_decisions:
        found.append(
            f"{counted(tally.failed_decisions, 'decision')} failed and took no action. First: {tally.first_failure}"
        )
    if tally.ambiguous_fills:
        found.append(
            f"{counted(tally.ambiguous_fills, 'fill')} depended on the order of prices inside a bar, "
            "and the worse order was assumed. Shorter bars would settle it."
        )
    if tally.unfunded_orders:
        found.append(f"{counted(tally.unfunded_orders, 'order')} could not be paid for at the fill, and did not trade.")
    if tally.liquidations:
        found.append(f"{counted(tally.liquidations, 'position')} ended in liquidation.")
    if tally.shortfall:
        found.append(f"Losses exceeded the account by {float(tally.shortfall):,.2f}, which the equity does not show.")
    found += [f"risk.{limit} halted new entries {counted(count, 'time')}." for limit, count in tally.halts.items()]
    found += [*_model_caveats(tally), *_call_caveats(tally)]
    if tally.unpriced_calls:
        found.append(
            f"The price of {counted(tally.unpriced_calls, 'model call')} is unknown, so the total cost is too."
        )
    if tally.outside_calls:
        found.append(
            f"{counted(tally.outside_calls, 'call')} went to tools outside the time gate, "
            "which may have told the agent about the future."
        )
    return found


def _model_caveats(tally: Tally) -> Iterator[str]:
    """A fork that changes the model or its mask does not change what the history before it was shown."""
    changes = [next(same) for _, same in groupby(tally.models, lambda each: _sight(each[1]))]
    ends = [*(at for at, _ in changes[1:]), tally.last_at]
    stretches = [(model, at, end) for (at, model), end in zip(changes, ends, strict=False) if model is not None]
    for model, start_at, end_at in stretches:
        during = f"{model.name} from {to_iso(start_at)} to {to_iso(end_at)}: " if len(changes) > 1 else ""
        yield from (during + caveat for caveat in _memory_caveats(model, start_at, end_at))


def _sight(model: ModelConfig | None) -> object:
    return model and (model.name, model.knowledge_cutoff, model.blind, model.blind_news, _searches(model))


def _searches(model: ModelConfig) -> bool:
    return bool(_SEARCHING_NAME.search(model.name)) or any(name in model.options for name in _SEARCHING_OPTIONS)


def _memory_caveats(model: ModelConfig, start_at: int, end_at: int) -> Iterator[str]:
    if _searches(model):
        yield "By its name or options the model may search the web, which is outside the time gate."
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
                "so the model may remember what happened."
            )
    if model.blind:
        news = "news was withheld" if model.blind_news == "withheld" else "headlines still told of events and people"
        yield (
            f"Symbols, dates and price levels were masked, and {news}. "
            "The model could still recognise a price path, the funding rates or the trading hours."
        )


def _call_caveats(tally: Tally) -> Iterator[str]:
    if tally.timeouts:
        yield f"{counted(tally.timeouts, 'model request')} timed out. The provider may have billed more than is shown."
    if tally.injected_faults:
        yield f"model.fault injected a fault into {tally.injected_faults:,} of {counted(tally.model_calls, 'call')}."

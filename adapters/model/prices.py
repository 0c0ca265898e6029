"""What a call cost: the reply's own figure, else the spec's prices, else the price table's, else unknown."""

from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

from backtape.adapters.model.keys import base_url
from backtape.engine.money import ZERO, decimal_of, exact, tidy
from backtape.events.model import ModelSpec

_COST_STEP = Decimal("1e-12")
_BEYOND_BELIEF = 1e12


class Bill(NamedTuple):
    input_tokens: int | None
    output_tokens: int | None
    cost_usd: Decimal | None


@exact
def price(model: ModelSpec, input_tokens: int, output_tokens: int, cached_tokens: int = 0) -> Decimal | None:
    if model.usd_per_million_input is not None and model.usd_per_million_output is not None:
        micro_usd = input_tokens * decimal_of(model.usd_per_million_input)
        return _rounded((micro_usd + output_tokens * decimal_of(model.usd_per_million_output)) / 1_000_000)
    from genai_prices import Usage, calc_price

    usage = Usage(input_tokens=input_tokens, output_tokens=output_tokens, cache_read_tokens=cached_tokens or None)
    for provider_url in (base_url(model), None):
        with suppress(LookupError, ValueError):
            return _rounded(calc_price(usage, model.name, provider_api_url=provider_url).total_price)
    return None


@exact
def bill_of(model: ModelSpec, reply: Any) -> Bill:
    usage = _field(reply, "usage")
    sent, written, total = (_count(usage, f"{name}_tokens") for name in ("prompt", "completion", "total"))
    if sent is not None and written is not None and total is not None:
        written = max(written, total - sent)  # some providers bill reasoning but leave it out of the completion
    own = _field(usage, "cost")
    if type(own) in (int, float) and 0 <= own < _BEYOND_BELIEF:
        return Bill(sent, written, _rounded(decimal_of(float(own))))
    if sent is None or written is None:
        is_free = model.usd_per_million_input == model.usd_per_million_output == 0
        return Bill(sent, written, ZERO if is_free else None)
    cached = min(_count(_field(usage, "prompt_tokens_details"), "cached_tokens") or 0, sent)
    return Bill(sent, written, price(model, sent, written, cached))


def _field(table: Any, name: str) -> Any:
    return table.get(name) if isinstance(table, dict) else None


def _count(table: Any, name: str) -> int | None:
    count = _field(table, name)
    return int(count) if type(count) in (int, float) and 0 <= count < _BEYOND_BELIEF else None


def _rounded(usd: Decimal) -> Decimal:
    return tidy(usd.quantize(_COST_STEP))

"""What a call cost: the reply's own figure, else the spec's prices, else the price table's, else unknown."""

from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

from backtape.adapters.model.keys import base_url
from backtape.engine.model.responses_api import completion_of, is_response, table
from backtape.engine.money import ZERO, decimal_of, exact, tidy
from backtape.events.model import NamedModelSpec

_COST_STEP = Decimal("1e-12")
_BEYOND_BELIEF = 1e12


class Bill(NamedTuple):
    input_tokens: int | None
    output_tokens: int | None
    cost_usd: Decimal | None


@exact
def price(
    model: NamedModelSpec,
    input_tokens: int,
    output_tokens: int,
    cache_reads: int = 0,
    cache_writes: int = 0,
    tier: object = None,
) -> Decimal | None:
    """The cache's tokens are among the input's. A spec's own prices are flat."""
    if model.usd_per_million_input is not None and model.usd_per_million_output is not None:
        micro_usd = input_tokens * decimal_of(model.usd_per_million_input)
        return _rounded((micro_usd + output_tokens * decimal_of(model.usd_per_million_output)) / 1_000_000)
    from genai_prices import Usage, calc_price

    cached = {"cache_read_tokens": cache_reads or None, "cache_write_tokens": cache_writes or None}
    usage = Usage(input_tokens=input_tokens, output_tokens=output_tokens, **cached)
    context = {"service_tier": tier} if isinstance(tier, str) else None
    for provider_url in (base_url(model), None):
        with suppress(LookupError, ValueError):
            found = calc_price(usage, model.name, provider_api_url=provider_url, price_context=context)
            return _rounded(found.total_price)
    return None


def highest_price(model: NamedModelSpec, input_tokens: int, output_tokens: int, tier: object) -> Decimal | None:
    """With all of the input written to the cache, where that costs more."""
    prices = (price(model, input_tokens, output_tokens, 0, writes, tier) for writes in (0, input_tokens))
    return max((each for each in prices if each is not None), default=None)


@exact
def bill_of(model: NamedModelSpec, reply: Any, asked_tier: object = None) -> Bill:
    usage = table(table(completion_of(reply) if is_response(reply) else reply).get("usage"))
    sent, written, total = (_count(usage, f"{name}_tokens") for name in ("prompt", "completion", "total"))
    if sent is not None and written is not None and total is not None:
        written = max(written, total - sent)  # some providers bill reasoning but leave it out of the completion
    own = _usd(usage.get("cost"))
    if own is not None and not usage.get("is_byok"):
        return Bill(sent, written, own)
    # With the user's own key at the provider, a router's cost is only its fee.
    usd = None if own is None else _usd(table(usage.get("cost_details")).get("upstream_inference_cost"))
    if usd is None and (sent is None or written is None):
        usd = ZERO if model.usd_per_million_input == model.usd_per_million_output == 0 else None
    elif usd is None and sent is not None and written is not None:
        details = table(usage.get("prompt_tokens_details"))
        reads = min(_count(details, "cached_tokens") or 0, sent)
        writes = min(_count(details, "cache_write_tokens") or 0, sent - reads)
        usd = price(model, sent, written, reads, writes, reply.get("service_tier") or asked_tier)
    return Bill(sent, written, None if usd is None else _rounded(usd + (own or ZERO)))


def _count(counts: dict[str, Any], name: str) -> int | None:
    count: Any = counts.get(name)
    return int(count) if type(count) in (int, float) and 0 <= count < _BEYOND_BELIEF else None


def _usd(cost: Any) -> Decimal | None:
    return _rounded(decimal_of(float(cost))) if type(cost) in (int, float) and 0 <= cost < _BEYOND_BELIEF else None


def _rounded(usd: Decimal) -> Decimal:
    return tidy(usd.quantize(_COST_STEP))

"""The rules that tie the `[broker]` section's keys to each other and to the kind of market."""

from collections.abc import Iterator
from itertools import pairwise

from backtape.events.spec import BrokerSpec, MarginTiers, Spec, SymbolSpec

_TO_MARGIN = 'Remove it, or set market.kind = "margin".'


def broken_broker_rules(spec: Spec) -> Iterator[str]:
    kind, broker = spec.market.kind, spec.broker
    yield from _terms(kind, "broker", broker, broker)
    for symbol, own in broker.symbols.items():
        yield from _terms(kind, f"broker.symbols.{symbol}", own, broker)
    if kind != "perp":
        if spec.market.funding is not None:
            yield f'market.funding is set, but {kind} pays no funding. Remove it, or set market.kind = "perp".'
        if broker.margin == "isolated":
            yield f'broker.margin is "isolated", which only perpetuals have, and market.kind is "{kind}". Remove it.'
    if kind != "margin" and broker.debit_rate_pct:
        yield f"broker.debit_rate_pct is set, but a {kind} account borrows no cash. {_TO_MARGIN}"
    if kind == "perp" and broker.cash_rate_pct:
        yield f"broker.cash_rate_pct is set, but a perp account earns no interest. {_TO_MARGIN}"


def _terms(kind: str, place: str, own: BrokerSpec | SymbolSpec, broker: BrokerSpec) -> Iterator[str]:
    if kind != "margin" and own.borrow_rate_pct:
        yield f"{place}.borrow_rate_pct is set, but a {kind} account borrows no shares. {_TO_MARGIN}"
    leverage, tiers = own.leverage or broker.leverage, getattr(own, "margin_tiers", None)
    if kind == "spot":
        if (own.leverage or 1) > 1:
            remedy = 'Remove it, or set market.kind = "perp" or "margin".'
            yield f"{place}.leverage is {leverage:g}, but spot is cash only. {remedy}"
        if tiers is not None:
            yield f"{place}.margin_tiers is set, but spot is never liquidated. {_TO_MARGIN}"
        return
    name, maintenance = f"{place}.maintenance_margin", own.maintenance_margin
    if tiers is not None:
        if maintenance is not None:
            yield f"{name} and {place}.margin_tiers are both set. Remove one of them."
        yield from _tiers(f"{place}.margin_tiers", tiers)
        name, maintenance = f"the first rate of {place}.margin_tiers,", tiers[0][1] if tiers else 0.0
    elif maintenance is None:
        if own.leverage is None:
            return
        name, maintenance = "broker.maintenance_margin", broker.maintenance_margin
    if 1 / leverage <= maintenance:
        yield (
            f"{place if own.leverage else 'broker'}.leverage {leverage:g} puts up a margin of {1 / leverage:g}, which "
            f"is not above {name} {maintenance:g}: a full position would be liquidated as it opened. Lower one of them."
        )


def _tiers(place: str, tiers: MarginTiers) -> Iterator[str]:
    if not tiers or tiers[0][0] != 0:
        yield f"{place} must begin at a notional of 0. Write it like [[0, 0.004], [300000, 0.005]]."
    for index, ((start_before, rate_before), (start, rate)) in enumerate(pairwise(tiers), 1):
        if start <= start_before:
            yield (
                f"{place}[{index}] begins at {start:,.10g}, which is not above the {start_before:,.10g} before it. "
                "List the tiers from the smallest notional up."
            )
        elif rate < rate_before:
            yield (
                f"{place}[{index}] has the rate {rate:g}, below the {rate_before:g} before it. "
                "A larger position needs no less margin: check the rates."
            )

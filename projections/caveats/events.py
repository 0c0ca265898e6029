"""Warnings that single events call for."""

from collections.abc import Iterator

from backtape.events.actions import Action
from backtape.events.config import MarketConfig
from backtape.events.run import ActionRejected
from backtape.projections.caveats.wording import instance_of, listed, warning
from backtape.projections.decisions import action_text
from backtape.projections.figures import counted
from backtape.projections.tally import Tally

# By the name under which the tally saw it: what is counted, what is said of that count, and the remedy.
_CAVEATS = {
    "failed_decision": ("decision", "{} failed and took no action", "`backtape audit` at that time shows more."),
    "ambiguous_fill": (
        "fill",
        "{} depended on the order of prices inside a bar, and the worse order was assumed",
        "Shorter bars would settle it.",
    ),
    "unfunded_order": (
        "order",
        "{} could not be paid for at the fill, and did not trade in full",
        "Leave room for fees and gaps, or size it with ctx.target.",
    ),
    "small_target": (
        "target",
        "{} came to less than a lot, or than risk.min_notional_usd, and did not trade",
        "Start with more cash, or hold fewer symbols.",
    ),
    "data_end": (
        "holding",
        "{} got the last close when the symbol's data ended, which uses hindsight: nobody knew that it was the last",
        'A real delisting may pay less. Compare with market.on_data_end = "hold".',
    ),
    "liquidation": ("position", "{} ended in liquidation", "Use less leverage, or a stop-loss."),
    "shortfall": (
        "time",
        "Losses exceeded the {backing} {}, by {shortfall:,.2f} in all, which the equity does not show",
        "Use less leverage, or shorter bars.",
    ),
    "timeout": (
        "model request",
        "{} timed out, and the provider may have billed more than is shown",
        "Raise model.timeout.",
    ),
    "injected_fault": (
        "",
        "model.fault injected a fault into {count:,} of {calls}",
        "Remove it to see the agent's own figures.",
    ),
    "unpriced_call": (
        "model call",
        "The price of {} is unknown, so the total cost is too",
        "Set model.usd_per_million_input and model.usd_per_million_output.",
    ),
    "outside_call": (
        "call",
        "{} went to tools outside the time gate, which may have told the agent about the future",
        "Run it without those tools, and compare.",
    ),
}
_REMEDY_BY_RULE = {
    "funds": "Leave room for fees, or let ctx.rebalance or ctx.target size the orders.",
    "halted": "Loosen the limit in [risk] that halted the run, if it was not meant.",
    "min_notional": "Trade more at a time, or lower risk.min_notional_usd.",
    "max_position": "Trade less, or raise risk.max_position_pct.",
    "max_exposure": "Trade less, or raise risk.max_exposure_pct.",
    "max_leverage": "Trade less, or raise risk.max_leverage.",
}


def funding_caveats(market: MarketConfig) -> Iterator[str]:
    unfunded = [symbol for symbol in market.symbols if symbol not in market.funded]
    if market.kind == "perp" and unfunded:
        yield (
            f"No funding rates for {listed(unfunded)}, so no funding was paid or received. "
            'Give market.funding, or set market.kind = "spot".'
        )


def event_caveats(tally: Tally, is_isolated: bool) -> Iterator[str]:
    totals = {
        "shortfall": float(tally.shortfall),
        "calls": counted(tally.model_calls, "call"),
        "backing": "position's own margin" if is_isolated else "account",
    }
    for name, (noun, claim, remedy) in _CAVEATS.items():
        if seen := tally.seen.get(name):
            said = claim.format(counted(seen.count, noun), count=seen.count, **totals)
            yield warning(said, seen.first.at, instance_of(seen.first), remedy)
    if tally.count("sampled_features"):
        yield (
            "The agent's features passed the check for look-ahead, but that tries only a sample of cut histories. "
            "`backtape replay RUN --strict` proves every decision that acted."
        )
    for rule, refusals in tally.refusals.items():
        claim = f"The gate refused {counted(refusals.count, 'action')} under its rule {rule!r}"
        remedy = _REMEDY_BY_RULE.get(rule, "Change what the agent proposes; the verdict that it gets says why.")
        yield warning(claim, refusals.first[0].at, _refused(*refusals.first), remedy)
    for limit, halts in tally.halts.items():
        claim = f"risk.{limit} halted new entries {counted(halts.count, 'time')}"
        yield warning(claim, halts.first.at, "", "Raise or remove it to see what the agent would have done.")


def _refused(refusal: ActionRejected, action: Action | None) -> str:
    return f"{action_text(action)[:200]}, as {refusal.reason}" if action else refusal.reason

"""What a reader has to know before trusting a run's figures."""

from backtape.events.config import RunConfig
from backtape.projections.tally import Tally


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

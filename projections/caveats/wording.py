"""The one shape of a warning."""

from collections.abc import Sequence

from backtape.engine.failures import failure_text
from backtape.events.base import Event
from backtape.events.calls import ModelCall, ToolCall
from backtape.events.run import DecisionFailed, Fill, Liquidation, OrderCancelled
from backtape.events.times import to_iso
from backtape.projections.figures import amount

_NAMED = 5


def warning(claim: str, at: int, instance: str, remedy: str) -> str:
    detail = f": {instance.rstrip('. ')}" if instance else ""
    return f"{claim}. First, at {to_iso(at)}{detail}. {remedy}"


def instance_of(event: Event) -> str:
    match event:
        case Fill():
            verb = "bought" if event.side == "buy" else "sold"
            return f"order {event.order_id} {verb} {amount(event.qty)} {event.symbol} at {amount(event.price)}"
        case Liquidation():
            return f"{amount(event.qty)} {event.symbol} at {amount(event.price)}"
        case OrderCancelled():
            return f"order {event.order_id} in {event.symbol}" + (f", as {event.detail}" if event.detail else "")
        case DecisionFailed():
            return failure_text(event)
        case ToolCall():
            return event.name + (f", {event.error[:200]}" if event.error else "")
        case ModelCall():
            return event.request.model
    return ""


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")

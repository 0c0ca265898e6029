"""Two runs side by side, as text."""

from typing import Any

import msgspec

from backtape.cli.output import show, show_table
from backtape.cli.summary import figure
from backtape.events.run import Decision, DecisionFailed
from backtape.events.times import to_iso
from backtape.service.diff import Diff, Pair

_LONGEST_VALUE = 40


def show_diff(diff: Diff) -> None:
    if diff.identical:
        show(f"Runs {diff.a} and {diff.b} have the same digest.\n")
    changes = [(f"  {key}", _value(pair.a), _value(pair.b)) for key, pair in diff.spec_changes.items()]
    if changes:
        show_table(("Spec", diff.a, diff.b), changes)
    else:
        show("The specs are the same.")
    if not diff.same_ticks:
        show("The market data differs.")
    if (first := diff.first_differing_decision) is None:
        show("\nNo decision differs in the time that both runs cover.")
    else:
        show(f"\nFirst differing decision, at {to_iso(first.at)}")
        show_table((), [(f"  {diff.a}", _decision(first.a)), (f"  {diff.b}", _decision(first.b))])
    show()
    rows = [
        (f"  {name}", figure(pair.a, name), figure(pair.b, name), _change(pair, name))
        for name, pair in {"status": diff.statuses, **diff.metrics}.items()
    ]
    show_table(("Metrics", diff.a, diff.b, "change"), rows, right=[1, 2, 3])


def _value(value: Any) -> str:
    text = "none" if value is None else value if isinstance(value, str) else msgspec.json.encode(value).decode()
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 3]}..."


def _decision(decision: Decision | DecisionFailed | None) -> str:
    if decision is None:
        return "no action"
    if isinstance(decision, DecisionFailed):
        return f"failed: {decision.error}"
    actions = msgspec.to_builtins(decision.actions)
    return "; ".join(
        " ".join([action.pop("action"), *(f"{key}={value}" for key, value in action.items())]) for action in actions
    )


def _change(pair: Pair, name: str) -> str:
    if not (isinstance(pair.a, int | float) and isinstance(pair.b, int | float)) or pair.a == pair.b:
        return ""
    return ("+" if pair.b > pair.a else "") + figure(pair.b - pair.a, name)

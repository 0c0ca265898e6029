"""Runs side by side, as text."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from backtape.cli.output import show, show_table
from backtape.cli.summary import grouped_rows, say_warnings
from backtape.events.run import ActionRejected, Decision, DecisionFailed
from backtape.projections.decisions import action_text
from backtape.projections.figures import Figure, figure_of, text_of
from backtape.service.compare import Comparison
from backtape.service.diff import Diff, Pair

_LONGEST_VALUE = 40
_LONGEST_NOTE = 300


def show_diff(diff: Diff) -> None:
    if diff.identical:
        show(f"Runs {diff.a} and {diff.b} have the same digest.\n")
    shown_apart = {f"rules.{name}" for name in diff.rules} | {text.name for text in diff.texts}
    shown_apart |= {"agent.source"} if any(not text.name.startswith("agent.params.") for text in diff.texts) else set()
    changes = {key: (pair.a, pair.b) for key, pair in diff.spec_changes.items() if key not in shown_apart}
    if not diff.spec_changes:
        show("The specs are the same.")
    _show_settings([diff.a, diff.b], changes)
    if diff.rules:
        rules = f"Only the newer format has these rules: {', '.join(diff.rules)}."
        show(textwrap.fill(rules, 110, subsequent_indent="  "))
    if not diff.same_ticks:
        show("The market data differs.")
    for text in diff.texts:
        show(f"\n{text.diff}")
    show(f"\n{diff.agreement}")
    if first := diff.first_differing_decision:
        left = _decision_rows(diff.a, first.a, first.refusals.a, first.notes.a)
        show_table((), [*left, *_decision_rows(diff.b, first.b, first.refusals.b, first.notes.b)])
    show()
    figures = _figures({name: (pair.a, pair.b) for name, pair in diff.metrics.items()})
    rows = grouped_rows(figures, lambda each: _cells(each.name, diff.metrics[each.name]))
    show_table(
        ("", diff.a, diff.b, "change"), [("Status", diff.statuses.a, diff.statuses.b, ""), *rows], right=[1, 2, 3]
    )
    for run_id, own, theirs in ((diff.a, diff.warnings.a, diff.warnings.b), (diff.b, diff.warnings.b, diff.warnings.a)):
        say_warnings(f"{run_id}: {warning}" for warning in own if warning not in theirs)
    say_warnings(warning for warning in diff.warnings.a if warning in diff.warnings.b)


def show_comparison(comparison: Comparison) -> None:
    run_ids, metrics = [run.run_id for run in comparison.runs], comparison.metrics
    if comparison.settings:
        _show_settings(run_ids, {key: list(values.values()) for key, values in comparison.settings.items()})
        show()
    figures = _figures({name: list(values.values()) for name, values in metrics.items()})
    rows = grouped_rows(figures, lambda each: [text_of(each.name, value) for value in metrics[each.name].values()])
    statuses = ("Status", *(run.status for run in comparison.runs))
    show_table(("", *run_ids), [statuses, *rows], right=range(1, len(run_ids) + 1))
    say_warnings(comparison.warnings)


def _show_settings(run_ids: Sequence[str], settings: Mapping[str, Sequence[Any]]) -> None:
    if settings:
        show_table(("Spec", *run_ids), [(f"  {key}", *map(_value, values)) for key, values in settings.items()])


def _figures(metrics: Mapping[str, Sequence[Any]]) -> list[Figure]:
    """One for each metric, save costs and mishaps that no run had."""
    figures = [figure_of(name, None) for name in metrics]
    return [each for each in figures if any(metrics[each.name]) or each.group not in ("Costs", "Activity")]


def _value(value: Any) -> str:
    text = "none" if value is None else value if isinstance(value, str) else msgspec.json.encode(value).decode()
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 3]}..."


def _decision_rows(
    run_id: str, decision: Decision | DecisionFailed | None, refusals: Sequence[ActionRejected], notes: Sequence[str]
) -> list[tuple[str, str]]:
    refused = {each.action: f": refused by {each.rule}, as {each.reason}" for each in refusals}
    if isinstance(decision, Decision):
        lines = [action_text(action) + refused.get(index, "") for index, action in enumerate(decision.actions)]
    else:
        lines = ["no action" if decision is None else f"failed: {decision.error}"]
    lines += [f'"{textwrap.shorten(note, _LONGEST_NOTE, placeholder="...")}"' for note in notes]
    return [("" if index else f"  {run_id}", line) for index, line in enumerate(lines)]


def _cells(name: str, pair: Pair) -> tuple[str, str, str]:
    change = ""
    if isinstance(pair.a, int | float) and isinstance(pair.b, int | float) and pair.a != pair.b:
        change = ("+" if pair.b > pair.a else "") + text_of(name, pair.b - pair.a)
    return text_of(name, pair.a), text_of(name, pair.b), change

"""An ask's answers as text, under the recorded decisions."""

from collections.abc import Iterator
from itertools import groupby
from textwrap import indent

from backtape.cli.output import show
from backtape.cli.snapshot_text import cost_text
from backtape.cli.summary import say_warnings
from backtape.projections.answers import Choice
from backtape.projections.figures import counted
from backtape.service.ask.record import Ask


def show_ask(ask: Ask) -> None:
    show(f"Run {ask.run_id}, asked again{f' with {ask.settings}' if ask.settings else ''}")
    for time, grouped in groupby(ask.answers, lambda answer: answer.time):
        answers = list(grouped)
        show(f"\n{time}")
        _show_choice("Recorded", answers[0].recorded)
        for answer in answers:
            _show_choice(f"Answer {answer.repetition}, {'changed' if answer.changed else 'the same'}", answer)
    changed, cost = sum(answer.changed for answer in ask.answers), ask.cost_usd
    paid = "" if cost == 0 else f" Cost: {cost_text(cost)}."
    show(f"\n{changed:,} of {counted(len(ask.answers), 'answer')} changed.{paid} Logged as {ask.ask_id}.")
    say_warnings(ask.warnings)


def _show_choice(title: str, choice: Choice) -> None:
    show(f"  {title}")
    for label, text in _lines(choice):
        show(f"    {label:<10} {indent(text.strip(), ' ' * 15).lstrip()}".rstrip())


def _lines(choice: Choice) -> Iterator[tuple[str, str]]:
    if choice.error:
        yield "failed", choice.error
    elif not choice.verdicts:
        yield "holds", ""
    for verdict in choice.verdicts:
        if verdict.rule:
            yield "refused", f"{verdict.action} (by {verdict.rule}: {verdict.reason})"
        else:
            yield "accepted", verdict.action
    notes = [note.strip() for note in choice.notes]
    for step in choice.transcript.steps if choice.transcript else ():
        if step.reasoning.strip():
            yield "reasoning", step.reasoning
        if step.text.strip() and step.text.strip() not in notes:
            yield "says", step.text
        for use in step.tools:
            if use.error is not None or not use.name.startswith("propose_"):
                yield "calls", f"{use.name} {use.arguments}{f' (error: {use.error})' if use.error else ''}"
    yield from (("notes", note) for note in notes)

"""A decision's snapshot as text."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import zip_longest
from textwrap import indent

import msgspec

from backtape.cli.output import show, show_table
from backtape.engine.failures import traceback_lines
from backtape.events.run import Fill, Funding, Interest, OrderCancelled, Point, RunEvent
from backtape.events.times import to_iso
from backtape.projections.caveats import counted
from backtape.projections.decisions import action_text
from backtape.projections.snapshot import Account, Proposal, Seen, Snapshot, transcript_of
from backtape.projections.transcript import Message, Step, Transcript
from backtape.service.spend.budgets import dollars

_HEADLINES = 5
_OUTCOMES = {
    "acted": "the agent acted",
    "hold": "the agent held",
    "failed": "the decision failed, so nothing that it proposed counts",
    "not_asked": "the agent was not asked",
    "unfinished": "the run stopped in the middle of this decision",
}


def cost_text(usd: float | None) -> str:
    return "cost unknown" if usd is None else dollars(usd)


def show_snapshot(run_id: str, snapshot: Snapshot) -> None:
    show(f"Run {run_id} at {to_iso(snapshot.at)}: {_OUTCOMES[snapshot.outcome]}")
    _show_market(snapshot.seen)
    _section("Earlier in this tick", map(_event_line, snapshot.tick_events))
    _section("Portfolio before the decision", _account_lines(snapshot.portfolio))
    if transcript := transcript_of(snapshot):
        _show_transcript(transcript)
    _section("Features read", [f"{symbol}: {_fields(own, 'NaN')}" for symbol, own in snapshot.features.items()])
    _section("Plotted", map(_point_line, snapshot.plots))
    notes = zip_longest(snapshot.notes, snapshot.note_fields)
    _section("Notes", [f"{note} ({_fields(fields, 'null')})" if fields else note for note, fields in notes])
    _section("Proposals", map(_proposal_line, snapshot.proposals))
    if failure := snapshot.failure:
        raw_reply = [f"raw reply: {failure.raw_reply}"] if failure.raw_reply else []
        _section("Failure", [failure.error, *traceback_lines(failure.frames), *raw_reply])
    followed: list[Fill | OrderCancelled] = [*snapshot.fills, *snapshot.cancellations]
    _section("What followed", map(_event_line, sorted(followed, key=lambda event: event.seq)))
    neighbours = (("previous", snapshot.previous_decision_at), ("next", snapshot.next_decision_at))
    _section("Other decisions", [f"{name}: --at {to_iso(at)}" for name, at in neighbours if at is not None])


def _section(title: str, lines: Iterable[str]) -> None:
    if text := "\n".join(lines):
        show(f"\n{title}\n{indent(text, '  ')}")


def _fields(values: Mapping[str, object], missing: str) -> str:
    return ", ".join(f"{name} = {missing if value is None else value}" for name, value in values.items())


def _point_line(point: Point) -> str:
    return (
        f"{point.symbol + ' ' if point.symbol else ''}{point.name} = {'none' if point.value is None else point.value}"
    )


def _show_market(seen: Seen) -> None:
    show("\nLatest bars")
    rates = {each.symbol: f"{each.rate * 100:.4g}% at {to_iso(each.at)}" for each in seen.funding}
    rows = [
        (
            f"  {bar.symbol}",
            to_iso(bar.close_at),
            *(f"{number:.10g}" for number in (bar.open, bar.high, bar.low, bar.close, bar.volume)),
            rates.get(bar.symbol, ""),
        )
        for bars in seen.bars.values()
        for bar in bars[-1:]
    ]
    header = ("  symbol", "closed", "open", "high", "low", "close", "volume", "last funding" if rates else "")
    show_table(header, rows, right=range(2, 7))
    _section("Latest headlines", [f"{to_iso(each.published_at)}  {each.title}" for each in seen.news[-_HEADLINES:]])
    latest = {(row.table, row.symbol): row for row in seen.rows}.values()
    _section("Latest rows", [f"{to_iso(row.known_at)}  {row.table} {row.symbol}  {row.values}" for row in latest])


def _account_lines(account: Account) -> Iterator[str]:
    yield f"equity {account.equity:,.2f}, cash {account.cash:,.2f}{'' if account.positions else ', no positions'}"
    for held in account.positions:
        size = f"{'long' if held.qty > 0 else 'short'} {abs(held.qty):.12g} {held.symbol}"
        yield f"{size} from {held.entry_price:.10g}, unrealized {held.unrealized_pnl_usd:+,.2f}"
    for order in account.orders:
        level = "" if order.price is None else f" at {order.price:f}"
        tag = f", tag {order.tag}" if order.tag else ""
        yield f"open order {order.order_id}: {order.kind} {order.side} {order.qty:f} {order.symbol}{level}{tag}"


def _proposal_line(proposal: Proposal) -> str:
    if not proposal.accepted:
        return f"{action_text(proposal.action)}: refused by {proposal.rule} ({proposal.reason})"
    return f"{action_text(proposal.action)}: accepted{f' as order {proposal.order_id}' if proposal.order_id else ''}"


def _event_line(event: RunEvent) -> str:
    if isinstance(event, Fill):
        trade = f"{event.side} {event.qty:f} {event.symbol} at {event.price:f}, fee {event.fee:f}"
        marks = ", ".join(filter(None, (event.kind, event.tag, "ambiguous" if event.ambiguous else None)))
        left = f", {event.remaining:f} still to fill" if event.remaining else ""
        return f"{to_iso(event.filled_at)}  fill {event.seq} of order {event.order_id} ({marks}): {trade}{left}"
    return f"{to_iso(event.at)}  {event.type}: {_terms(event)}"


def _terms(event: RunEvent) -> str:
    match event:
        case Funding():
            held = f"{event.qty:f} {event.symbol} at {event.price:f}"
            return f"{_payment(event.amount)} at {event.rate * 100:.4g}% on {held}, due {to_iso(event.settled_at)}"
        case Interest():
            fees = "".join(f", with {fee:f} for borrowing {symbol}" for symbol, fee in event.borrow_fees.items())
            return (
                f"{_payment(event.amount)} for {counted(event.days, 'day')} on a balance of {event.balance:,.2f}{fees}"
            )
    facts = msgspec.to_builtins(event).items()
    return ", ".join(f"{name} {value}" for name, value in facts if name not in ("type", "seq", "at"))


def _payment(amount: Decimal) -> str:
    return f"{'paid' if amount < 0 else 'received'} {abs(amount):f}"


def _show_transcript(transcript: Transcript) -> None:
    _section(f"Prompt to {transcript.model}", _message_lines(transcript.prompt))
    for step in transcript.steps:
        _section(f"Step {step.number}: {_bill(step)}" if step.number else "Recorded calls", _step_lines(step))
    if transcript.model is not None:
        _section("Cost", [f"{counted(sum(step.number > 0 for step in transcript.steps), 'call')}, {_bill(transcript)}"])


def _bill(part: Step | Transcript) -> str:
    known = part.input_tokens is not None and part.output_tokens is not None
    tokens = f"{part.input_tokens:,} tokens in, {part.output_tokens:,} out" if known else "tokens unknown"
    return f"{tokens}, {cost_text(part.cost_usd)}"


def _message_lines(messages: Sequence[Message]) -> list[str]:
    return [f"{message.role}:\n{indent(message.text, '  ')}" for message in messages]


def _step_lines(step: Step) -> Iterator[str]:
    yield from _message_lines(step.prompt)
    yield from step.remarks
    yield from (f"retried after: {error}" for error in step.retries)
    for label, text in (("reasoning", step.reasoning), ("says", step.text), ("failed", step.error)):
        if text:
            yield f"{label}: {indent(text.strip(), '  ').lstrip()}"
    for use in step.tools:
        yield f"calls {use.name} {use.arguments}{' (outside the time gate)' if use.outside else ''}"
        if use.error is not None or use.result:
            yield indent(f"-> {use.result if use.error is None else f'error: {use.error}'}", "  ")

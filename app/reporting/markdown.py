"""A run as one Markdown document. Names, reasons and errors in it stay text."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from backtape.events.times import MINUTE_MS, to_iso
from backtape.projections.figures import MISSING, Figure, amount, beside, words, written
from backtape.reporting.overview import Overview
from backtape.reporting.run_view import RunView

_BREAKS = re.compile(r"[\s\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]+")
# Markup, then what hosts such as GitHub add to it: formulas between dollar signs, bare links, and a leading list mark.
_MARKUP = re.compile(r"[\\`*\[\]<>&|~#]|(?<![^\W_])_|_(?![^\W_])|\$|:(?=//)|(?<=www)\.|^[-+=]", re.I)
_LIST_NUMBER = re.compile(r"^\d+(?=[.)](?: |$))")


class Column(NamedTuple):
    label: str
    cell: Callable[[Any], str]
    is_figure: bool = True


def escaped(text: str) -> str:
    """On one line. A word joiner follows each @, since no escape stops an address from becoming a link."""
    line = _MARKUP.sub(r"\\\g<0>", _BREAKS.sub(" ", text).strip())
    return _LIST_NUMBER.sub(r"\g<0>\\", line).replace("@", "@\u2060")


def markdown_report(view: RunView) -> str:
    overview, tables = view.overview(), view.report.tables
    parts = [*_heading(overview), "## Metrics", _metrics(overview)]
    if overview.months:
        parts += ["## Monthly returns", _table(_MONTH_COLUMNS, overview.months)]
    if len(tables.by_symbol) > 1:
        parts += ["## By symbol", _table(_SYMBOL_COLUMNS, tables.by_symbol)]
    if tables.signals:
        parts += ["## Signals", _table(_FIGURE_COLUMNS, overview.signal_figures)]
        parts += [_table(_SIGNAL_COLUMNS, tables.signals)]
    parts += ["## Trades"]
    if tables.trades:
        parts += [
            "PnL includes fees, funding, borrowing and dividends. For an open trade, it is only what has been realised."
        ]
    parts += [_table(_TRADE_COLUMNS, tables.trades) if tables.trades else "The run made no trades."]
    return "\n\n".join(parts) + "\n"


def _heading(overview: Overview) -> Iterator[str]:
    run, market = overview.run, overview.config.market
    yield f"# Run {escaped(run.run_id)}"
    if run.status != "complete":
        done = f"{run.ticks_done:,} of {run.ticks_total:,} ticks"
        yield f"> **This run is unfinished.** Its figures cover {done}. {escaped(run.error or '')}".rstrip()
    facts = {
        "Status": words(run.status),
        "Agent": f"{run.agent} on {run.model}" if run.model else run.agent,
        "Market": f"{', '.join(market.symbols)} ({market.kind})",
        "Period": f"{_time(market.start_at)} to {_time(overview.end_at)}; all times are UTC",
        **{words(name).capitalize(): value for name, value in run.labels.items()},
        "Digest": run.digest or MISSING,
    }
    yield "\n".join(f"- **{escaped(name)}:** {escaped(fact)}" for name, fact in facts.items())
    if run.warnings:
        yield "## Warnings"
        yield "\n".join(f"- {escaped(warning)}" for warning in run.warnings)


def _metrics(overview: Overview) -> str:
    benchmark = overview.benchmark
    held = Column(escaped(benchmark.name), lambda each: beside(each.name, benchmark.metrics))
    return _table([_FIGURE_COLUMNS[0], Column("Value", _value), held], overview.figures)


def _value(figure: Figure) -> str:
    return escaped(figure.value) if isinstance(figure.value, str) else figure.text


def _table(columns: Sequence[Column], rows: Iterable[Any]) -> str:
    """Padded, so that it reads as a table in an editor too."""
    lines = [[column.label for column in columns]]
    lines += [[_cell(column, row) for column in columns] for row in rows]
    widths = [max(3, *map(len, cells)) for cells in zip(*lines, strict=True)]
    shapes = list(zip(columns, widths, strict=True))
    lines.insert(1, ["-" * (width - 1) + (":" if column.is_figure else "-") for column, width in shapes])

    def padded(cells: list[str]) -> Iterator[str]:
        for cell, (column, width) in zip(cells, shapes, strict=True):
            yield cell.rjust(width) if column.is_figure else cell.ljust(width)

    return "\n".join(f"| {' | '.join(padded(cells))} |" for cells in lines)


def _cell(column: Column, row: Any) -> str:
    return column.cell(row) if column.is_figure else escaped(column.cell(row))


def _time(at: int | None) -> str:
    return "" if at is None else to_iso(at).replace("T", " ").removesuffix(":00Z").removesuffix("Z")


def _minutes(start: int | None, end: int | None) -> str:
    return MISSING if start is None or end is None else amount((end - start) / MINUTE_MS)


_FIGURE_COLUMNS = [Column("Figure", lambda figure: figure.label, False), Column("Value", lambda figure: figure.text)]
_MONTH_COLUMNS = [
    Column("Month", lambda month: month.month, False),
    Column("Return", lambda month: written(month.return_pct, "pct")),
    Column("Buy and hold", lambda month: written(month.buy_and_hold_pct, "pct")),
]
_SYMBOL_COLUMNS = [
    Column("Symbol", lambda row: row.symbol, False),
    Column("PnL", lambda row: written(row.pnl_usd, "usd")),
    Column("Unrealised", lambda row: written(row.unrealized_pnl_usd, "usd")),
    Column("Closed trades", lambda row: written(row.total_trades, "count")),
    Column("Fees", lambda row: written(row.fees_usd, "usd")),
    Column("Buy and hold", lambda row: written(row.buy_and_hold_return_pct, "pct")),
]
_POSITION_COLUMNS = [
    Column("Symbol", lambda row: row.symbol, False),
    Column("Side", lambda row: row.side, False),
    Column("Quantity", lambda row: amount(row.qty)),
    Column("Entry", lambda row: amount(row.entry_price)),
    Column("Exit", lambda row: amount(row.exit_price)),
]
_RESULT_COLUMNS = [
    Column("PnL", lambda row: written(row.pnl_usd, "usd")),
    Column("Return", lambda row: written(row.return_pct, "pct")),
]
_TRADE_COLUMNS = [
    Column("Opened", lambda trade: _time(trade.opened_at), False),
    Column("Closed", lambda trade: _time(trade.closed_at) or "open", False),
    *_POSITION_COLUMNS,
    Column("Closed by", lambda trade: words(trade.exit_kind or ""), False),
    Column("Fees", lambda trade: written(trade.fees_usd, "usd")),
    Column("Funding paid", lambda trade: written(trade.funding_usd, "usd")),
    *_RESULT_COLUMNS,
]
_SIGNAL_COLUMNS = [
    Column("Signal", lambda signal: str(signal.signal_id)),
    Column("Proposed", lambda signal: _time(signal.scheduled_at), False),
    *_POSITION_COLUMNS,
    Column("Entry asked", lambda signal: "next open" if signal.entry is None else amount(signal.entry)),
    Column("Take-profit", lambda signal: amount(signal.take_profit)),
    Column("Stop-loss", lambda signal: amount(signal.stop_loss)),
    Column("Lifetime (min)", lambda signal: amount(signal.minutes)),
    Column("Waited (min)", lambda signal: _minutes(signal.scheduled_at, signal.opened_at or signal.ended_at)),
    Column("Held (min)", lambda signal: _minutes(signal.opened_at, signal.ended_at)),
    Column("Status", lambda signal: signal.status, False),
    Column("Reason", lambda signal: words(signal.reason or ""), False),
    *_RESULT_COLUMNS,
]

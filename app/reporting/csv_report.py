"""A run as a folder of CSV files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from msgspec import Struct
from msgspec.structs import astuple

from backtape.events.run import Fill
from backtape.events.times import to_datetime
from backtape.projections.books import Trade
from backtape.projections.curve import drawdown_pct
from backtape.projections.holdings import SymbolResult
from backtape.projections.log_rows import DecisionLine, decision_line
from backtape.projections.signals import SignalRecord
from backtape.reporting.overview import Month, Overview
from backtape.reporting.run_view import RunView
from backtape.reporting.spreadsheet import write_csv


def write_csv_report(view: RunView, folder: Path) -> None:
    """Every file is written even with no rows, so that none is left over from another run."""
    overview, tables, curve = view.overview(), view.report.tables, view.report.curve
    write_csv(folder / "metrics.csv", ("name", "value"), _metric_rows(overview))
    columns = {
        "equity": curve.equity,
        "drawdown_pct": drawdown_pct(curve.equity, view.config.broker.cash),
        "buy_and_hold": curve.buy_and_hold,
    } | ({} if curve.chosen_benchmark is None else {"benchmark": curve.chosen_benchmark})
    values = (column.round(8).tolist() for column in columns.values())
    write_csv(folder / "equity.csv", ("at", *columns), zip(map(to_datetime, curve.at.tolist()), *values, strict=True))
    _write_records(folder / "months.csv", Month, overview.months)
    _write_records(folder / "trades.csv", Trade, tables.trades)
    _write_records(folder / "fills.csv", Fill, tables.fills)
    _write_records(folder / "signals.csv", SignalRecord, tables.signals)
    _write_records(folder / "decisions.csv", DecisionLine, [decision_line(record) for record in view.decisions])
    _write_records(folder / "by_symbol.csv", SymbolResult, tables.by_symbol)


def _metric_rows(overview: Overview) -> Iterator[tuple[str, Any]]:
    run = overview.run
    yield from ((name, getattr(run, name)) for name in ("run_id", "status", "agent", "model", "digest"))
    yield from _flattened(run.metrics or {})
    yield from _flattened({"signals": run.signals or {}})
    yield from (("warning", warning) for warning in run.warnings)


def _flattened(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        yield from _flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def _write_records(path: Path, kind: type[Struct], records: Sequence[Struct]) -> None:
    header = kind.__struct_fields__
    is_time = [name == "at" or name.endswith("_at") for name in header]

    def row(record: Struct) -> list[Any]:
        values = zip(astuple(record), is_time, strict=True)
        return [to_datetime(value) if timed and value is not None else value for value, timed in values]

    write_csv(path, header, map(row, records))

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
from backtape.projections.decisions import DecisionRecord
from backtape.projections.signals import SignalRecord
from backtape.reporting.overview import Month, Overview
from backtape.reporting.run_view import RunView
from backtape.reporting.spreadsheet import write_csv

_DECISION_HEADER = ("at", "outcome", "actions", "refusals", "notes", "error")


def write_csv_report(view: RunView, folder: Path) -> None:
    """Every file is written even with no rows, so that none is left over from another run."""
    overview, tables, curve = view.overview(), view.report.tables, view.report.curve
    write_csv(folder / "metrics.csv", ("name", "value"), _metric_rows(overview))
    drawdown = drawdown_pct(curve.equity, view.config.broker.cash)
    columns = (column.round(8).tolist() for column in (curve.equity, drawdown, curve.buy_and_hold))
    equity = zip(map(to_datetime, curve.at.tolist()), *columns, strict=True)
    write_csv(folder / "equity.csv", ("at", "equity", "drawdown_pct", "buy_and_hold"), equity)
    _write_records(folder / "months.csv", Month, overview.months)
    _write_records(folder / "trades.csv", Trade, tables.trades)
    _write_records(folder / "fills.csv", Fill, tables.fills)
    _write_records(folder / "signals.csv", SignalRecord, tables.signals)
    write_csv(folder / "decisions.csv", _DECISION_HEADER, map(_decision_row, view.decisions))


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


def _decision_row(record: DecisionRecord) -> tuple[object, ...]:
    return (
        to_datetime(record.at),
        record.outcome,
        "\n".join(verdict.action for verdict in record.verdicts),
        "\n".join(f"{verdict.rule}: {verdict.reason}" for verdict in record.verdicts if verdict.rule),
        "\n".join(record.notes),
        record.failure.error if record.failure else None,
    )

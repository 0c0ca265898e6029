"""A sweep as rows, for a CSV file or a DataFrame."""

from typing import Any

from backtape.sweeps.info import SweepReport
from backtape.sweeps.ranking import Variant
from backtape.sweeps.trials import Deflation

Row = dict[str, Any]


def table_of(report: SweepReport) -> tuple[list[str], list[list[Any]]]:
    """The header, and a row for each run: best first, and in a walk forward each window's test after its training."""
    rows = [_row(variant, report.deflation) for variant in report.variants]
    for window in report.windows:
        train = {"window": window.number, "stage": "train", "start": window.train_start, "end": window.test_start}
        rows += [train | _row(variant, window.deflation) for variant in window.variants]
        if window.test:
            test = {"window": window.number, "stage": "test", "start": window.test_start, "end": window.test_end}
            rows.append(test | _row(window.test, None))
    last = ["deflated_sharpe", "digest", "error"]
    header = [*dict.fromkeys(name for row in rows for name in row if name not in last), *last]
    return header, [[row.get(name) for name in header] for row in rows]


def _row(variant: Variant, deflation: Deflation | None) -> Row:
    return {
        "rank": variant.rank,
        "run_id": variant.run_id,
        "status": variant.status,
        **variant.settings,
        **(variant.metrics or {}),
        "deflated_sharpe": deflation.deflated_sharpe if deflation and deflation.run_id == variant.run_id else None,
        "digest": variant.digest,
        "error": variant.error,
    }

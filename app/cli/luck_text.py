"""What `luck` and `repeat` found, as text."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from backtape.cli.output import show, show_table
from backtape.cli.summary import grouped_rows, say_warnings
from backtape.projections.figures import HEADLINES, counted, metric_of, telling_figures, text_of, written
from backtape.projections.luck import Luck

if TYPE_CHECKING:
    from backtape.sweeps.repeat import RepeatReport, Spread


def show_luck(luck: Luck) -> None:
    if luck.p_value is not None:
        show(f"Run {luck.run_id}, against {counted(luck.shifts, 'shift')} of its exposure in time")
        rows = [
            ("  Its own gain, before costs", written(luck.gain_pct, "pct")),
            ("  The median shift's", written(luck.median_gain_pct, "pct")),
            ("  One shift in twenty reaches", written(luck.lucky_gain_pct, "pct")),
            ("  p-value", f"{luck.p_value:.3g}"),
        ]
        show_table((), rows, right=[1])
    show(luck.verdict)
    say_warnings(luck.warnings)


def show_repeat(report: "RepeatReport") -> None:
    show(f"Repeat {report.sweep_id}: {report.status}, {counted(len(report.runs), 'run')}\n")
    if report.variants:
        _show_variants(report)
    elif report.metrics:
        _show_spreads(report.metrics)
    say_warnings(report.warnings)


def _show_spreads(spreads: Mapping[str, "Spread"]) -> None:
    def cells(name: str) -> list[str]:
        return [text_of(name, value) for value in (spreads[name].median, spreads[name].low, spreads[name].high)]

    figures = telling_figures({name: spread.high or spread.low for name, spread in spreads.items()})
    show_table(("", "median", "low", "high"), grouped_rows(figures, lambda each: cells(each.name)), right=[1, 2, 3])
    if all(spread.low == spread.high for spread in spreads.values()):
        show("\nEvery run gave the same figures, so nothing in this spec varies. `backtape luck` tests its timing.")


def _show_variants(report: "RepeatReport") -> None:
    from backtape.sweeps.grid import describe

    def cell(name: str, spread: "Spread | None") -> str:
        if spread is None or spread.low == spread.high:
            return text_of(name, spread and spread.median)
        return f"{text_of(name, spread.median)} ({text_of(name, spread.low)} to {text_of(name, spread.high)})"

    names = [*dict.fromkeys((report.compared_by, *HEADLINES))]
    rows = [
        (describe(variant.settings)[:80], *(cell(name, variant.metrics.get(name)) for name in names))
        for variant in report.variants
    ]
    show_table(("median (low to high)", *(metric_of(name).label for name in names)), rows)
    show()
    for contrast in report.contrasts:
        show(contrast.verdict)

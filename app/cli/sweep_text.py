"""A sweep's ranking as text."""

from collections.abc import Sequence

from backtape.cli.output import say, show, show_table
from backtape.cli.summary import say_warnings, show_figures
from backtape.projections.figures import HEADLINES, OWN_GROUP, counted, figures_of, metric_of, text_of
from backtape.sweeps.grid import value_text
from backtape.sweeps.info import SweepInfo, SweepReport
from backtape.sweeps.ranking import Variant
from backtape.sweeps.trials import Deflation

_SHOWN_FAILURES = 5


def show_sweeps(sweeps: Sequence[SweepInfo]) -> None:
    if not sweeps:
        say("There are no sweeps yet. Try `backtape sweep SPEC --grid KEY=A,B`.")
        return
    rows = [
        (
            sweep.sweep_id,
            sweep.status,
            f"{sweep.runs_complete:,} of {sweep.runs_total:,}",
            sweep.agent,
            f"{sweep.created_at[:19]}Z",
            ", ".join(sweep.grid),
        )
        for sweep in sweeps
    ]
    show_table(("SWEEP", "STATUS", "RUNS", "AGENT", "CREATED", "KEYS"), rows, right=[2])


def show_sweep(report: SweepReport, top: int) -> None:
    runs = f"{report.runs_complete:,} of {counted(report.runs_total, 'run')}"
    show(f"Sweep {report.sweep_id}: {report.status}, {runs}\n")
    _show_windows(report) if report.walk_forward else _show_ranking(report, top)
    say_warnings(report.warnings)


def say_what_is_left(report: SweepReport) -> None:
    failed = [variant for variant in report.all_variants() if variant.error]
    for variant in failed[:_SHOWN_FAILURES]:
        say(f"{variant.run_id} is {variant.status}: {variant.error}")
    left = report.runs_total - report.runs_complete
    say(f"{left:,} of {report.runs_total:,} runs are not complete. The same command again does only those.")


def _show_ranking(report: SweepReport, top: int) -> None:
    own = [name for name in report.variants[0].metrics or () if metric_of(name).group == OWN_GROUP]
    names = [*dict.fromkeys((report.rank_by, *HEADLINES, *own))]
    rows = [
        (str(variant.rank or "-"), variant.run_id, *_settings(report, variant), *_figures(variant, names))
        for variant in report.variants[:top]
    ]
    header = ("rank", "run", *_keys(report), *_labels(names))
    show_table(header, rows, right=[0, *range(len(header) - len(names), len(header))])
    if top < len(report.variants):
        show(f"... and {len(report.variants) - top:,} more. Use --top or --csv to see them.")
    show()
    if report.verdict:
        show(report.verdict)
    if (first := report.variants[0]).metrics:
        held = text_of("buy_and_hold_return_pct", first.metrics["buy_and_hold_return_pct"])
        chosen = text_of("benchmark_return_pct", first.metrics["benchmark_return_pct"])
        beside = "" if chosen == held else f", and the benchmark {chosen},"
        show(f"Buy-and-hold returned {held}{beside} on the ticks of {first.run_id}.")


def _show_windows(report: SweepReport) -> None:
    rows = []
    for window in report.windows:
        span = (str(window.number), _short_time(window.test_start), _short_time(window.test_end))
        if window.test is None:
            rows.append((*span, "no pick", *[""] * (len(report.grid) + 1 + len(HEADLINES))))
            continue
        is_deflated = window.deflation and window.deflation.run_id == window.variants[0].run_id
        trained = (*_figures(window.variants[0], [report.rank_by]), _probability(window.deflation) * bool(is_deflated))
        rows.append((*span, *_settings(report, window.test), *trained, *_figures(window.test, HEADLINES)))
    header = (
        "window",
        "test from",
        "to",
        *_keys(report),
        f"{metric_of(report.rank_by).label} in training",
        "deflated",
        *_labels(HEADLINES),
    )
    show_table(header, rows, right=[0, *range(3 + len(report.grid), len(header))])
    if report.out_of_sample:
        show()
        show_figures(figures_of(report.out_of_sample), "Out of sample")


def _probability(deflation: Deflation | None) -> str:
    return "n/a" if deflation is None or deflation.deflated_sharpe is None else f"{deflation.deflated_sharpe:.3f}"


def _short_time(iso: str) -> str:
    return iso.removesuffix("T00:00:00Z")


def _keys(report: SweepReport) -> list[str]:
    return [key.removeprefix("agent.params.") for key in report.grid]


def _labels(names: Sequence[str]) -> list[str]:
    return [metric_of(name).label for name in names]


def _settings(report: SweepReport, variant: Variant) -> list[str]:
    return [value_text(variant.settings[key])[:60] if key in variant.settings else "" for key in report.grid]


def _figures(variant: Variant, names: Sequence[str]) -> list[str]:
    if variant.metrics is None:
        return [variant.status, *[""] * (len(names) - 1)]
    return [text_of(name, variant.metrics.get(name)) for name in names]

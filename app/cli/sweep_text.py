"""A sweep's ranking as text."""

from collections.abc import Sequence

from backtape.cli.output import say, show, show_table
from backtape.cli.summary import figure, show_figures
from backtape.projections.caveats import counted
from backtape.sweeps.grid import value_text
from backtape.sweeps.info import SweepInfo, SweepReport
from backtape.sweeps.ranking import Variant
from backtape.sweeps.trials import FEWEST_DAYS, Deflation

_COLUMNS = ("total_return_pct", "sharpe", "max_drawdown_pct", "total_trades")
_CONVINCING = 0.95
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
    for warning in report.warnings:
        say(f"warning: {warning}")


def say_what_is_left(report: SweepReport) -> None:
    failed = [variant for variant in report.all_variants() if variant.error]
    for variant in failed[:_SHOWN_FAILURES]:
        say(f"{variant.run_id} is {variant.status}: {variant.error}")
    left = report.runs_total - report.runs_complete
    say(f"{left:,} of {report.runs_total:,} runs are not complete. The same command again does only those.")


def _show_ranking(report: SweepReport, top: int) -> None:
    names = [*dict.fromkeys((report.rank_by, *_COLUMNS))]
    rows = [
        (str(variant.rank or "-"), variant.run_id, *_settings(variant), *_figures(variant, names))
        for variant in report.variants[:top]
    ]
    header = ("rank", "run", *_keys(report), *names)
    show_table(header, rows, right=[0, *range(len(header) - len(names), len(header))])
    if top < len(report.variants):
        show(f"... and {len(report.variants) - top:,} more. Use --top or --csv to see them.")
    show()
    show(_verdict(report.deflation))
    if (first := report.variants[0]).metrics:
        held = figure(first.metrics["buy_and_hold_return_pct"], "buy_and_hold_return_pct")
        show(f"Buy-and-hold returned {held}% on the ticks of {first.run_id}.")


def _verdict(deflation: Deflation | None) -> str:
    if deflation is None:
        return "No variant has a Sharpe ratio, so there is none to deflate."
    elsewhere = f", {deflation.trials_elsewhere:,} from outside this sweep" if deflation.trials_elsewhere else ""
    best = (
        f"Best Sharpe {deflation.sharpe:.2f} ({deflation.run_id}), deflated Sharpe "
        f"{_probability(deflation)} of 1 (trials on these ticks: {deflation.trials:,}{elsewhere})."
    )
    if deflation.deflated_sharpe is None:
        return f"{best}\nToo few trials have a Sharpe ratio to tell what luck would show."
    if deflation.days < FEWEST_DAYS:
        return f"{best}\n{deflation.days} days are too few to tell skill from luck."
    verdict = (
        "This one is probably better" if deflation.deflated_sharpe >= _CONVINCING else "This one is not clearly better"
    )
    return f"{best}\nLuck alone would give a best of {deflation.sharpe_by_luck:.2f}. {verdict}."


def _show_windows(report: SweepReport) -> None:
    rows = []
    for window in report.windows:
        span = (str(window.number), _short_time(window.test_start), _short_time(window.test_end))
        if window.test is None:
            rows.append((*span, "no pick", *[""] * (len(report.grid) + 1 + len(_COLUMNS))))
            continue
        is_deflated = window.deflation and window.deflation.run_id == window.variants[0].run_id
        trained = (*_figures(window.variants[0], [report.rank_by]), _probability(window.deflation) * bool(is_deflated))
        rows.append((*span, *_settings(window.test), *trained, *_figures(window.test, _COLUMNS)))
    header = ("window", "test from", "to", *_keys(report), f"train {report.rank_by}", "deflated", *_COLUMNS)
    show_table(header, rows, right=[0, *range(3 + len(report.grid), len(header))])
    if report.out_of_sample:
        show("\nOut of sample, joined")
        show_figures(report.out_of_sample)


def _probability(deflation: Deflation | None) -> str:
    return "n/a" if deflation is None or deflation.deflated_sharpe is None else f"{deflation.deflated_sharpe:.3f}"


def _short_time(iso: str) -> str:
    return iso.removesuffix("T00:00:00Z")


def _keys(report: SweepReport) -> list[str]:
    return [key.removeprefix("agent.params.") for key in report.grid]


def _settings(variant: Variant) -> list[str]:
    return [value_text(value)[:60] for value in variant.settings.values()]


def _figures(variant: Variant, names: Sequence[str]) -> list[str]:
    if variant.metrics is None:
        return [variant.status, *[""] * (len(names) - 1)]
    return [figure(variant.metrics[name], name) for name in names]

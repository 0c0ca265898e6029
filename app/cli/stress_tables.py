"""The tables of `backtape stress`: one that is redrawn while scenarios run, and the final one."""

import asyncio
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout

from backtape.cli.output import say, show, show_table
from backtape.events.stress import Metrics, ScenarioResult, WindowResult
from backtape.projections.stress import StressRun
from backtape.stress.runner import Runner, Trial

_HEADER = ("scenario", "window", "result", "requests", "failed", "rps", "mean ms", "p50 ms", "p95 ms", "p99 ms")
_FIGURES = range(3, len(_HEADER))
_REDRAW_S = 0.25
_REASONS_SHOWN = 5
_NO_RECOVERY = {"not_recovered": "did not recover", "not_measured": "not measured"}


async def run_with_progress(runner: Runner) -> StressRun:
    """Draws with bare escape codes: the time that a richer renderer takes would show up as latency."""
    running = asyncio.create_task(runner.run())
    live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    unannounced, drawn_lines = list(runner.trials), 0
    while not running.done():
        await asyncio.wait([running], timeout=_REDRAW_S)
        if live:
            lines = [] if running.done() else _live_lines(runner.trials)
            sys.stderr.write("\x1b[F\x1b[2K" * drawn_lines + "".join(f"{line}\n" for line in lines))
            sys.stderr.flush()
            drawn_lines = len(lines)
            continue
        for trial in list(unannounced):
            if trial.result:
                unannounced.remove(trial)
                say(f"{trial.result.id}: {_verdict(trial.result)}")
    return running.result()


def show_results(run: StressRun) -> None:
    show_table(_HEADER, [row for result in run.scenarios for row in _result_rows(result)], _FIGURES)
    show()
    for result in run.scenarios:
        for note in _notes(result):
            show(f"{result.id}: {note}")
    summary = run.summary
    kept = f"Stored as {summary.id}." if run.stored else "Not stored."
    show(f"{'PASSED' if run.passed else 'FAILED'}: {summary.scenarios_passed} of {summary.scenarios} passed. {kept}")


def _live_lines(trials: Sequence[Trial]) -> list[str]:
    size = os.get_terminal_size(sys.stderr.fileno())
    room = max(1, (size.lines or 24) - 2)
    rows = [row for trial in trials for row in _live_rows(trial)]
    if len(rows) > room:
        rows = [row for trial in trials if trial.result is None for row in _live_rows(trial)][:room]
    with redirect_stdout(io.StringIO()) as table:
        show_table(_HEADER, rows, _FIGURES)
    return [line[: (size.columns or 80) - 1] for line in table.getvalue().splitlines()]


def _live_rows(trial: Trial) -> list[list[str]]:
    if trial.result:
        return _result_rows(trial.result)
    if (driver := trial.driver) is None:
        return [_row(trial.scenario.id, trial.scenario.kind, "waiting", None)]
    now_s, end_s = driver.sending_ended_s, driver.schedule.end_s
    state = f"{now_s:.0f}/{end_s:.0f} s" if now_s < end_s and driver.ending == "complete" else "draining"
    return [_row(trial.scenario.id, window.name, state, window.metrics(now_s)) for window in driver.windows]


def _result_rows(result: ScenarioResult) -> list[list[str]]:
    if not result.windows:
        return [_row(result.id, result.kind, _verdict(result), None)]
    return [_row(result.id, one.name, _window_verdict(one, result), one.metrics) for one in result.windows]


def _window_verdict(window: WindowResult, result: ScenarioResult) -> str:
    return _verdict(result) if window.cut_short else "passed" if window.passed else "FAILED"


def _verdict(result: ScenarioResult) -> str:
    if result.ending != "complete":
        return result.ending.replace("_", " ")
    return "passed" if result.passed else "FAILED"


def _row(scenario_id: str, window: str, state: str, metrics: Metrics | None) -> list[str]:
    if metrics is None:
        return [scenario_id, window, state, *("-" for _ in _FIGURES)]
    figures = (metrics.achieved_rps, metrics.mean_ms, metrics.p50_ms, metrics.p95_ms, metrics.p99_ms)
    counts = (f"{metrics.total_requests:,}", f"{metrics.failed_requests:,}")
    return [scenario_id, window, state, *counts, *("-" if one is None else f"{one:,.1f}" for one in figures)]


def _notes(result: ScenarioResult) -> Iterator[str]:
    if result.error:
        yield result.error
    for window in result.windows:
        for reason, count in list(window.failures.items())[:_REASONS_SHOWN]:
            yield f"{count:,} failed in {window.name}: {reason}"
    if result.recovery and result.windows:
        faults = ", ".join(f"{count:,} {kind}" for kind, count in result.fault_counts.items()) or "none"
        recovery = _NO_RECOVERY.get(result.recovery) or f"{result.time_to_recover_s:g} s"
        yield f"faults injected: {faults}. Time to recover: {recovery}."

"""Jobs, their leaderboards and their daily results as text."""

from collections.abc import Sequence

from backtape.cli.output import say, show, show_table
from backtape.cli.summary import figure
from backtape.jobs.info import JobInfo, JobReport
from backtape.jobs.leaderboard import Leaderboard, Standing
from backtape.jobs.results import DayResult

_SHOWN_POSITIONS = 4


def show_jobs(jobs: Sequence[JobInfo]) -> None:
    if not jobs:
        say("There are no jobs yet. Try `backtape job run SPEC` on a spec with [[models]].")
        return
    rows = [
        (
            job.job_id,
            _status(job),
            f"{job.first_date} to {job.last_date}",
            f"{job.completed:,} of {job.total_model_days:,}",
            f"{job.failed:,}",
            f"{job.created_at[:19]}Z",
            job.config_path,
        )
        for job in jobs
    ]
    show_table(("JOB", "STATUS", "DATES", "COMPLETED", "FAILED", "CREATED", "SPEC"), rows, right=[3, 4])


def show_job(job: JobReport) -> None:
    progress = job.progress
    show(f"Job {job.job_id}: {_status(job)}, {job.date_range[0]} to {job.date_range[-1]}")
    counts = f"{progress.completed:,} of {progress.total_model_days:,} model-days completed, {progress.failed:,} failed"
    show(f"{counts}, {progress.cancelled:,} cancelled" if progress.cancelled else counts)
    if job.error:
        show(job.error)
    for model in job.models:
        failed = [day for day in progress.details if day.model == model and day.error]
        for is_owed, kind in ((False, "failed"), (True, "not played")):
            if days := [day for day in failed if day.owed == is_owed]:
                more = f" and {len(days) - 1:,} more" if len(days) > 1 else ""
                show(f"  {model}, {days[0].date}{more} {kind}: {days[0].error}")
    if job.leaderboard:
        show()
        show_leaderboard(job.leaderboard)


def show_leaderboard(board: Leaderboard) -> None:
    if (held := board.buy_and_hold) is None:
        show("No model has played a day, so there is no leaderboard.")
        return
    show(f"Leaderboard, {board.since} to {board.through}")
    rows = [_row(standing) for standing in board.models]
    for name, each in [("buy and hold", held), *([(board.benchmark.name, board.benchmark)] if board.benchmark else [])]:
        rows.append(("", name, f"{each.total_return_pct:+,.2f}%", f"{each.max_drawdown_pct:,.2f}%", "", "", ""))
    show_table(("rank", "model", "return", "drawdown", "cost", "failure rate", "run"), rows, right=[0, 2, 3, 4, 5])
    for standing in board.models:
        if standing.note:
            show(f"{standing.model} has no rank. {standing.note}")
    for warning in board.warnings:
        say(f"warning: {warning}")


def show_results(results: Sequence[DayResult]) -> None:
    if not results:
        say("No model has played such a day.")
        return
    rows = [
        (day.date, day.model, day.status, f"{day.daily_pnl_usd:+,.2f}", f"{day.equity_usd:,.2f}", _positions(day))
        for day in results
    ]
    show_table(("date", "model", "status", "pnl_usd", "equity_usd", "positions"), rows, right=[3, 4])
    for day in results:
        lines = [(each.time, f"{each.side} {each.qty:g} {each.symbol} at {each.price:g}") for each in day.trades or ()]
        lines += [(each.time, each.error or " ".join(each.notes)) for each in day.reasoning or ()]
        if lines:
            show(f"\n{day.model}, {day.date}")
            show_table((), [(f"  {time}", text) for time, text in sorted(lines, key=lambda line: line[0])])


def _status(job: JobInfo | JobReport) -> str:
    return "cancelled" if job.was_cancelled else job.status


def _row(standing: Standing) -> tuple[str, ...]:
    if not standing.days:
        return ("-", standing.model, "n/a", "n/a", "n/a", "n/a", standing.run_id)
    cost = standing.total_ai_cost_usd
    return (
        str(standing.rank or "-"),
        standing.model,
        f"{standing.total_return_pct:+,.2f}%",
        f"{standing.max_drawdown_pct:,.2f}%",
        "unknown" if cost is None else f"${figure(cost, 'cost_usd') if cost else '0.00'}",
        f"{standing.failure_rate:.0%} ({standing.failed_days:,} of {standing.days:,})",
        standing.run_id,
    )


def _positions(day: DayResult) -> str:
    shown = ", ".join(f"{each.qty:g} {each.symbol}" for each in day.positions[:_SHOWN_POSITIONS])
    more = len(day.positions) - _SHOWN_POSITIONS
    return f"{shown} and {more} more" if more > 0 else shown or "none"

"""A progress bar on stderr."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


class ProgressBar:
    """Call it with the count done and the total. It appears at the first call, so a question can be asked before it."""

    def __init__(self, unit: str, shown: ExitStack) -> None:
        from rich import progress
        from rich.console import Console

        self._unit = unit
        self._shown = shown
        self._remark = ""
        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.completed:,} of {task.total:,} {task.description}"),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            console=Console(stderr=True),
            speed_estimate_period=3_600,  # the usual 30 seconds would hold too few of a slow model's decisions
        )

    def __call__(self, done: int, total: int) -> None:
        bar = self._bar
        if not bar.tasks:
            bar.add_task(self._unit, total=total)
            self._shown.enter_context(bar)
        bar.update(bar.task_ids[0], completed=done, total=total, description=f"{self._unit}{self._remark}")

    def show_spend(self, spent_usd: float | None) -> None:
        self._remark = f", {text}" if (text := outlook(spent_usd, None)) else ""


@contextmanager
def progress_bar(unit: str, always: bool = False) -> Iterator[ProgressBar | None]:
    """Yields None where nobody watches."""
    with ExitStack() as shown:
        yield ProgressBar(unit, shown) if always or sys.stderr.isatty() else None


def outlook(spent_usd: float | None, seconds_left: float | None) -> str:
    """As "$0.42 spent, 3m 10s left". Empty for a run that has no cost and is not under way."""
    from backtape.service.spend.budgets import dollars

    spend = ["spend unknown"] if spent_usd is None else [f"{dollars(spent_usd)} spent"] if spent_usd else []
    return ", ".join([*spend, *([] if seconds_left is None else [f"{_duration(round(seconds_left))} left"])])


def _duration(seconds: int) -> str:
    if seconds >= 3_600:
        return f"{seconds // 3_600}h {seconds % 3_600 // 60}m"
    return f"{seconds // 60}m {seconds % 60}s" if seconds >= 60 else f"{seconds}s"

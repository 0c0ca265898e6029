"""A progress bar on stderr."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def progress_bar(unit: str, always: bool = False) -> Iterator[Callable[[int, int], None] | None]:
    """Yields what to call with the count done and the total, or None where nobody watches.

    The bar appears at the first call, so that a question can be asked before it.
    """
    if not (always or sys.stderr.isatty()):
        yield None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.completed:,} of {task.total:,} {task.description}"),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
    )
    with ExitStack() as shown:

        def update(done: int, total: int) -> None:
            if not bar.tasks:
                bar.add_task(unit, total=total)
                shown.enter_context(bar)
            bar.update(bar.task_ids[0], completed=done, total=total)

        yield update

"""Starting up takes a worker as long as reading the data takes its submitter, so the two are done at once."""

from contextlib import AbstractContextManager, nullcontext

from backtape.adapters.launchers import launcher_name
from backtape.adapters.launchers.local import standing_by
from backtape.pool.settings import check_settings, max_workers


def head_start(runs: int) -> AbstractContextManager[None]:
    """Wrap it around preparing and queueing so many runs."""
    check_settings()
    count = min(runs, max_workers())
    return standing_by(count) if count and launcher_name() == "local" else nullcontext()

"""Playing a run's recorded decisions under other costs."""

import signal
from collections.abc import Mapping
from typing import Any

from backtape.api.event_loop import in_session
from backtape.api.foreground import OnProgress
from backtape.api.result import Result
from backtape.events.names import checked_name
from backtape.service.lifecycle.recost import Recost, check_broker_keys, recost_run
from backtape.service.runner.attempt import RunOptions
from backtape.service.runner.halt import halting_on


class RecostResult(Result):
    """`changed_orders` has those that fared differently, each with what it `was` and what it is `now`."""

    def __init__(self, recosted: Recost) -> None:
        super().__init__(recosted.state, recosted.report)
        self.changed_orders = recosted.orders


def recost(
    source_id: str | Result,
    settings: Mapping[str, Any],
    *,
    run_id: str | None = None,
    on_progress: OnProgress | None = None,
) -> RecostResult:
    """A new run of the same decisions under other `broker` keys, like {"broker.taker_bps": 10}. It calls no model."""
    source = source_id.run_id if isinstance(source_id, Result) else source_id
    check_broker_keys(settings)
    if run_id is not None:
        checked_name(run_id)
    options = RunOptions(on_progress=on_progress)
    with halting_on(signal.SIGINT, options.halt, "cancelled"):
        return RecostResult(in_session(lambda session: recost_run(session, source, settings, run_id, options)))

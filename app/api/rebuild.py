"""Projections made afresh from the log, with metrics of the user's own."""

from typing import Any

from msgspec import Struct

from backtape.api.event_loop import in_session
from backtape.api.own_metrics import OwnMetrics, measure, named_metrics
from backtape.api.result import Result
from backtape.events.errors import DamageError, InputError, NotFoundError
from backtape.service.session import Session
from backtape.service.store.registry import list_states, read_state
from backtape.service.store.reports import rebuild_report


class RebuiltRun(Struct, frozen=True, kw_only=True):
    run_id: str
    ok: bool
    status: str
    digest: str | None = None
    metrics: dict[str, Any] | None = None
    error: str | None = None
    seq: int | None = None  # the first bad event


class Rebuild(Struct, frozen=True):
    """True when every run was rebuilt."""

    ok: bool
    runs: list[RebuiltRun]

    def __bool__(self) -> bool:
        return self.ok


def rebuild(run_id: str | None = None, *, metrics: OwnMetrics | None = None) -> Rebuild:
    """Derives one run's projections, or every run's, from the log again. No agent runs.

    Each of `metrics` is called with each run's `Result`, and what it returns joins that run's metrics in the answer.
    """

    named = named_metrics(metrics)

    async def rebuild_each(session: Session) -> list[RebuiltRun]:
        states = await list_states(session) if run_id is None else [await read_state(session.bus, run_id)]
        await session.cache.forget(run_id)
        rebuilt = []
        for state in filter(lambda state: state.plan, states):
            about: dict[str, Any] = {"run_id": state.run_id, "status": state.status}
            try:
                result = Result(state, await rebuild_report(session, state.run_id))
            except NotFoundError:
                continue  # removed meanwhile
            except (DamageError, InputError) as error:
                rebuilt.append(RebuiltRun(**about, ok=False, error=str(error), seq=getattr(error, "seq", None)))
                continue
            own, failure = measure(result, named)
            figures = result.metrics | own
            rebuilt.append(RebuiltRun(**about, ok=not failure, digest=result.digest, metrics=figures, error=failure))
        return rebuilt

    runs = in_session(rebuild_each)
    return Rebuild(all(each.ok for each in runs), runs)

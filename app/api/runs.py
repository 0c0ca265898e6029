"""Stored runs: reading them, checking them and deriving them again."""

from typing import overload

from backtape.api.event_loop import in_session
from backtape.api.result import Result
from backtape.events.errors import InputError
from backtape.events.times import Moment, to_ms
from backtape.projections.snapshot import Snapshot
from backtape.service.audit import snapshot_at, snapshot_behind
from backtape.service.lifecycle.consent import Consent, require_consent
from backtape.service.lifecycle.replay import Check, replay_run
from backtape.service.lifecycle.verify import Checks, verify_all, verify_run
from backtape.service.session import Session
from backtape.service.store.info import RunSummary
from backtape.service.store.listing import ListedRun, RunFilter, list_runs
from backtape.service.store.reports import read_report, read_run_summary


def runs(
    *,
    status: str | None = None,
    agent: str | None = None,
    symbol: str | None = None,
    sweep: str | None = None,
    since: Moment | None = None,
) -> list[ListedRun]:
    """Every run, newest first, or those with this status, agent or model, symbol or sweep, created since this time."""
    created = None if since is None else to_ms(since, "since")
    wanted = RunFilter(status=status, agent=agent, symbol=symbol, sweep=sweep, since=created)
    return in_session(lambda session: list_runs(session, wanted))


def status(run_id: str) -> RunSummary:
    """A run's status and progress, with its metrics so far."""
    return in_session(lambda session: read_run_summary(session, run_id))


def load(run_id: str) -> Result:
    """A stored run's result. Look at its `status`: an unfinished run's figures cover only the ticks done."""
    return Result(*in_session(lambda session: read_report(session, run_id)))


@overload
def verify(run_id: str) -> Check: ...
@overload
def verify(*, all: bool = True) -> Checks: ...
def verify(run_id: str | None = None, *, all: bool = False) -> Check:
    """Checks that no byte of the run's events, ticks or agent was changed, lost or reordered. With no run, of any."""
    if run_id is None:
        return in_session(lambda session: verify_all(session.bus))
    if all:
        raise InputError("Verify one run or all of them, not both. Leave one out.")
    return in_session(lambda session: verify_run(session.bus, run_id))


def replay(run_id: str, *, agent: bool | object = False, strict: bool = False, yes: Consent = False) -> Check:
    """Puts the recorded ticks and decisions through the gate and broker again, and compares every byte.

    `agent=True` runs the stored agent too, on recorded model replies; a fresh agent object runs in its place.
    `strict` runs it as well, and computes its features again from the past alone at each decision that acted.
    `yes` agrees to run an imported run's code.
    """
    given = None if isinstance(agent, bool) else agent

    async def check(session: Session) -> Check:
        if agent is True or (strict and given is None):
            await require_consent(session.bus, run_id, yes)
        return await replay_run(
            session, run_id, with_agent=agent is True or given is not None, agent=given, strict=strict
        )

    return in_session(check)


def audit(run_id: str, at: Moment | None = None, *, fill: int | None = None, order: int | None = None) -> Snapshot:
    """The decision at the last tick up to `at`, or the one behind a fill (by its `seq`) or an order (by its id)."""
    if [at, fill, order].count(None) != 2:
        raise InputError("Name the decision to audit by exactly one of at, fill and order.")
    if at is not None:
        return in_session(lambda session: snapshot_at(session, run_id, to_ms(at, "at")))
    return in_session(lambda session: snapshot_behind(session, run_id, order, fill))

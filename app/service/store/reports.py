"""A run's projections: from the cache while it is current, and otherwise afresh from the log."""

import hashlib
from contextlib import aclosing
from functools import cache
from pathlib import Path

import msgspec

from backtape.engine import trades
from backtape.engine.broker import ledger
from backtape.events.control import RunState
from backtape.events.errors import DamageError
from backtape.projections import report as report_module
from backtape.projections.curve import Curve, closes_of
from backtape.projections.report import Projector, Report, Summary, Tables
from backtape.service.session import Session
from backtape.service.store.info import RunSummary, info_fields
from backtape.service.store.registry import observed, read_state, record_damage
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import StoredRun, read_run

_LONGEST_CACHED_CURVE = 1_000_000  # saving takes three copies of it at once


@cache
def _code_version() -> str:
    """Changes whenever a projection's source does, so that no figure outlives the code that made it."""
    sources = [
        *sorted(Path(report_module.__file__).parent.rglob("*.py")),
        *sorted(Path(ledger.__file__).parent.glob("*.py")),
        Path(trades.__file__),
    ]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]


def _checkpoint(state: RunState, digest: str | None) -> str:
    return f"{_code_version()}:{digest}:{state.plan}:{state.through_at}:{state.decisions}"


async def current_checkpoint(session: Session, state: RunState) -> str:
    return _checkpoint(state, (await session.bus.log.tail(state.run_id)).digest)


async def save_report(session: Session, state: RunState, report: Report, with_curve: bool = True) -> None:
    """The curve is most of the bytes, so workers leave it to whoever first asks for it."""
    bodies = {"summary": msgspec.json.encode(report.summary), "tables": msgspec.json.encode(report.tables)}
    if with_curve and len(report.curve.at) <= _LONGEST_CACHED_CURVE:
        bodies["curve"] = report.curve.to_bytes()
    await session.cache.save(state.run_id, _checkpoint(state, report.summary.digest), bodies)


async def project(session: Session, run: StoredRun) -> Report:
    projector = Projector(run.config, run.plan.benchmark)
    projector.add(run.events)
    async with aclosing(load_segments(session.bus, [ref for ref in run.played_segments if not ref.warmup])) as segments:
        async for _, segment in segments:
            projector.add_closes(closes_of(segment))
    return projector.report(run.digest, run.state.through_at, run.state.decisions, run.plan.warnings)


async def rebuild_report(session: Session, run_id: str, with_curve: bool = True) -> Report:
    run = await read_run(session.bus, run_id)
    report = await project(session, run)
    await save_report(session, run.state, report, with_curve)
    return report


async def read_summary(session: Session, state: RunState) -> Summary:
    body = await session.cache.load(state.run_id, "summary", await current_checkpoint(session, state))
    if body is None:
        return (await rebuild_report(session, state.run_id, with_curve=False)).summary
    return msgspec.json.decode(body, type=Summary)


async def read_report(session: Session, run_id: str) -> tuple[RunState, Report]:
    """Of an unfinished run too, as far as it has got."""
    state = await read_state(session.bus, run_id)
    checkpoint = await current_checkpoint(session, state)
    summary, tables, curve = [
        await session.cache.load(run_id, name, checkpoint) for name in ("summary", "tables", "curve")
    ]
    if summary is None or tables is None or curve is None:
        return state, await rebuild_report(session, run_id)
    decode = msgspec.json.decode
    return state, Report(decode(summary, type=Summary), decode(tables, type=Tables), Curve.from_bytes(curve))


def summarised(state: RunState, summary: Summary | None) -> RunSummary:
    if summary is None:
        return RunSummary(**info_fields(state))
    fields = info_fields(state)
    fields.update(events=summary.events, digest=summary.digest)
    return RunSummary(
        **fields,
        metrics=summary.metrics,
        benchmark=msgspec.structs.asdict(summary.benchmark),
        signals=summary.signals,
        warnings=summary.warnings,
    )


async def read_run_summary(session: Session, run_id: str) -> RunSummary:
    state = await read_state(session.bus, run_id)
    try:
        return summarised(state, await read_summary(session, state) if state.plan and not state.damage else None)
    except DamageError as damage:
        await record_damage(session.bus, state, damage)
        return summarised(observed(msgspec.structs.replace(state, damage=str(damage))), None)

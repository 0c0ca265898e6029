"""An export is a stranger's word. This checks all of it, and derives its figures, without running its code."""

from dataclasses import dataclass
from itertools import islice, pairwise

import msgspec

from backtape.adapters.agent_code import bundle_files
from backtape.adapters.archive import ArchiveReader, not_an_export
from backtape.adapters.bus import StoredLog
from backtape.adapters.specs import load_spec
from backtape.engine.journal import DivergenceError
from backtape.engine.market.segment import Segment
from backtape.events.codec import check_format, decode_envelope, decode_event, decode_ticks
from backtape.events.control import RunState, SegmentRef
from backtape.events.digest import content_name
from backtape.events.errors import BacktapeError, DamageError, InputError
from backtape.events.export import EVENTS, MANIFEST, Manifest, Stamp, blob_member, portable, ticks_member
from backtape.events.model import ModelSpec, model_spec
from backtape.events.names import checked_name
from backtape.events.run import RunEvent, RunStopping
from backtape.events.skill import decode_skill
from backtape.service.lifecycle.create import traded_ticks
from backtape.service.lifecycle.derive import derive
from backtape.service.runner.attempt import Segments
from backtape.service.runner.committer import Progress
from backtape.service.store.stored_run import StoredRun


@dataclass(frozen=True)
class Vetted:
    run: StoredRun
    is_complete: bool
    progress: Progress  # from the replay, not from the manifest
    model: ModelSpec | None


async def vet(archive: ArchiveReader) -> Vetted:
    manifest = _read_manifest(archive)
    log, events = _read_log(archive, manifest)
    versions = {name[:100]: version[:100] for name, version in islice(manifest.versions.items(), 200)}
    state = RunState(type="created", run_id=manifest.run_id, status="loading", at=0, created_at=0, versions=versions)
    run = StoredRun(state, portable(manifest.plan), log, events)
    _check_plan(archive, run)
    _check_content(archive, run)
    whole_through = events[-1].at if run.is_complete else max(manifest.through_at, run.through_at)
    for ref in run.segments:
        _check_segment(archive, ref)
    try:
        derived = await derive(run, _segments(archive, run.played_segments), whole_through=whole_through)
    except (DivergenceError, DamageError) as error:
        cause = f"its events do not follow from its ticks and decisions. {error}".rstrip(".")
        raise archive.damaged(cause, error.seq) from None
    except Exception as error:  # the engine takes its input to be checked, and this input is anyone's
        raise archive.damaged(f"it cannot be replayed ({type(error).__name__}: {str(error)[:200]})") from None
    was_stopped = any(isinstance(turn, RunStopping) for turn in run.taken_turns)
    is_complete = run.is_complete and run.turns == run.taken_turns
    if is_complete and not was_stopped and derived.ticks != traded_ticks(run.segments):
        raise archive.damaged("it is said to be complete, but ends before its ticks do")
    return Vetted(run, is_complete, derived.progress, _model_of(archive, run))


def read_content(archive: ArchiveReader, member: str, name: str) -> bytes:
    data = archive.read(member)
    if content_name(data) != name:
        raise archive.damaged(f"{member} was altered")
    return data


def _read_manifest(archive: ArchiveReader) -> Manifest:
    if MANIFEST not in archive.names:
        raise not_an_export(archive.place)
    data = archive.read(MANIFEST)
    try:
        check_format(msgspec.json.decode(data, type=Stamp).format)
        manifest = msgspec.json.decode(data, type=Manifest)
        check_format(manifest.plan.format)
    except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
        raise archive.damaged(f"{MANIFEST} cannot be read ({error})") from None
    try:
        checked_name(manifest.run_id)
    except InputError:
        raise archive.damaged("its run id is not valid") from None
    return manifest


def _read_log(archive: ArchiveReader, manifest: Manifest) -> tuple[StoredLog, list[RunEvent]]:
    log, events = StoredLog(), []
    for seq, line in enumerate(archive.lines(EVENTS), 1):
        try:
            if seq == 1:
                check_format(decode_envelope(line).format)
            events.append(event := decode_event(line))
        except DamageError as error:
            raise archive.damaged(f"event {seq} cannot be read. {error}".rstrip("."), seq) from None
        if event.seq != seq:
            raise archive.damaged(f"event {seq} is missing or out of order", seq)
        log.lines.append(line)
        log.digest.add(line)
    if len(events) != manifest.events:
        cause = f"it holds {len(events):,} events, not the {manifest.events:,} that were exported"
        raise archive.damaged(cause, min(len(events), manifest.events) + 1)
    if (log.digest.hex() if events else None) != manifest.digest:
        raise archive.damaged("its events do not have the digest that was exported with them")
    return log, events


def _check_plan(archive: ArchiveReader, run: StoredRun) -> None:
    """The plan is what a user consents to, so it must not tell another story than the log."""
    plan = run.plan
    if (plan.config, list(plan.segments), list(plan.turns)) != (run.config, run.segments, run.turns):
        raise archive.damaged("its manifest and its events disagree")
    if plan.format != run.config.format:
        raise archive.damaged("its plan and its config name different formats")
    if any(
        (config.market, config.broker.cash) != (run.config.market, run.config.broker.cash) for config in run.configs
    ):
        raise archive.damaged("a fork in it changes the market or the starting cash")
    if any(one.last_at >= then.first_at or then.warmup > one.warmup for one, then in pairwise(run.segments)):
        raise archive.damaged("its tick segments are out of order")


def _check_content(archive: ArchiveReader, run: StoredRun) -> None:
    needed = {MANIFEST, EVENTS, *map(blob_member, run.blobs), *(ticks_member(ref.name) for ref in run.segments)}
    if strays := [name for name in archive.names if name not in needed]:
        raise archive.damaged(f"it holds {strays[0][:100]!r}, which is no part of the run")
    for agent in (config.agent for config in run.configs):
        if agent.source is not None:
            data = read_content(archive, blob_member(agent.source), agent.source)
            try:
                (bundle_files if agent.kind == "python" else decode_skill)(data)
            except (BacktapeError, RecursionError):
                raise archive.damaged("its agent is not stored as Backtape stores agents") from None


def _model_of(archive: ArchiveReader, run: StoredRun) -> ModelSpec | None:
    """From the logged part alone. Where it is reached, with whose key and which tools, is for the importer to say."""
    if (logged := run.latest_config.model) is None:
        return None
    try:
        return load_spec({"market": {}, "model": model_spec(logged)}).model
    except InputError as error:
        raise archive.damaged(f"its model is not one that a spec could name. {error}".rstrip(".")) from None


async def _segments(archive: ArchiveReader, refs: list[SegmentRef]) -> Segments:
    for ref in refs:
        yield ref, Segment(decode_ticks(read_content(archive, ticks_member(ref.name), ref.name)))


def _check_segment(archive: ArchiveReader, ref: SegmentRef) -> None:
    member = ticks_member(ref.name)
    data = read_content(archive, member, ref.name)
    try:
        segment = Segment(decode_ticks(data))
    except DamageError:
        raise archive.damaged(f"{member} does not hold ticks") from None
    if not segment.ticks or segment.ref(ref.name, ref.warmup) != ref:
        raise archive.damaged(f"{member} is not the segment that the run says it is")
    if any(one.at >= then.at for one, then in pairwise(segment.ticks)):
        raise archive.damaged(f"the ticks of {member} are out of order")
    # A bar from after its tick would have shown the agent the future.
    if any(bar.close_at != tick.at for tick in segment.ticks for bar in tick.bars):
        raise archive.damaged(f"{member} has a bar that does not close at its tick")

"""The parts of a run's view, read in a helper. Each is encoded there, so that the server only passes bytes on."""

from collections import OrderedDict

from msgspec.json import encode

from backtape.projections.decisions import Outcome
from backtape.reporting.audit import audit_of
from backtape.reporting.equity_chart import equity_chart
from backtape.reporting.html_report import html_report
from backtape.reporting.run_view import RunView, TableName
from backtape.service.session import Session
from backtape.service.store.registry import read_state
from backtape.service.store.reports import current_checkpoint

_KEPT_VIEWS = 3
_views: OrderedDict[str, tuple[str, RunView]] = OrderedDict()


async def _view(session: Session, run_id: str) -> RunView:
    """Kept while the log stays as it is, so that zooming and stepping need not read it again."""
    state = await read_state(session.bus, run_id)
    checkpoint = await current_checkpoint(session, state)
    kept_at, kept = _views.pop(run_id, (None, None))
    is_current = kept is not None and kept_at == checkpoint and kept.state == state
    view = kept if kept and is_current else await RunView.read(session, run_id)
    if kept:
        view.bars = kept.bars
    _views[run_id] = checkpoint, view
    while len(_views) > _KEPT_VIEWS:
        _views.popitem(last=False)
    return view


async def get_ready(session: Session) -> None:
    """By the time that this runs, the helper has started and imported this module. The cache is all that is left."""
    await session.cache.latest("", "")


async def overview(session: Session, run_id: str) -> bytes:
    return encode((await _view(session, run_id)).overview())


async def equity(session: Session, run_id: str, start: int | None, end: int | None) -> bytes:
    return encode(equity_chart((await _view(session, run_id)).report, start, end))


async def prices(session: Session, run_id: str, symbol: str, start: int | None, end: int | None) -> bytes:
    """With no symbol, of the most traded."""
    view = await _view(session, run_id)
    return encode(await view.prices(session, symbol or view.busiest_symbols[0], start, end))


async def rows(session: Session, run_id: str, name: TableName, sort: str | None, offset: int, limit: int) -> bytes:
    return encode((await _view(session, run_id)).rows(name, sort, offset, limit))


async def decisions(
    session: Session, run_id: str, only: Outcome | None, around: int | None, offset: int, limit: int
) -> bytes:
    return encode((await _view(session, run_id)).decision_rows(only, around, offset, limit))


async def audit(session: Session, run_id: str, at: int | None, order: int | None, only: Outcome | None) -> bytes:
    return encode(await audit_of(session, await _view(session, run_id), at, order, only))


async def report(session: Session, run_id: str) -> bytes:
    return (await html_report(session, await _view(session, run_id))).encode(errors="replace")

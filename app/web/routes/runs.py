"""Listing runs, and reading one's status."""

from collections.abc import Callable, Sequence
from operator import attrgetter, itemgetter
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response
from msgspec.structs import asdict

from backtape.events.control import SETTLED, RunState, Status
from backtape.service.store.info import RunInfo, RunSummary, info_fields
from backtape.web.answers import Date, Page, Paging, answer, documented
from backtape.web.run_index import Figures
from backtape.web.server import CurrentUser, OwnRun, TheServer

Sort = Literal["created_at", "run_id", "status", "agent", "return", "drawdown", "cost", "start"]
Text = Annotated[str, Query(max_length=200)]

_FIGURES = {"return": "total_return_pct", "drawdown": "max_drawdown_pct", "cost": "total_ai_cost_usd", "start": "start"}
_PATIENCE_S = 3.0

router = APIRouter(tags=["runs"])


class RunRow(RunInfo, frozen=True, kw_only=True):
    """The figures cover the ticks done. Those of a run under way may be a few seconds old."""

    total_return_pct: float | None
    max_drawdown_pct: float | None
    total_ai_cost_usd: float | None
    symbols: tuple[str, ...]
    start: str | None  # the first and the last of the market's days that its data covers
    end: str | None


class RunPage(Page[RunRow], frozen=True, kw_only=True):
    """`pending` counts the runs whose figures are still being worked out. They show as null and sort last."""

    pending: int


@router.get("/runs", responses={200: documented(RunPage)})
async def list_runs(
    server: TheServer,
    user: CurrentUser,
    window: Paging,
    status: Annotated[Sequence[Status], Query(description="Any of these.")] = (),
    q: Annotated[str, Query(max_length=200, description="Text in the id, agent, model or a label.")] = "",
    agent: Text = "",
    model: Text = "",
    label: Annotated[str, Query(max_length=200, description="`key` or `key:value`.")] = "",
    symbol: Annotated[str, Query(max_length=200, description="Text in one of its symbols.")] = "",
    start: Date = None,
    end: Date = None,
    sort: Sort = "created_at",
    order: Literal["desc", "asc"] = "desc",
) -> Response:
    """Your runs, with their return, drawdown and model cost. `start` and `end` keep those with a day between them."""
    index = server.runs
    states = [
        state
        for state in await index.states(user)
        if (not status or state.status in status)
        and agent in ("", state.agent)
        and (not model or (state.model and model in (state.model.name, state.model.title)))
        and (not label or _has_label(state, label))
        and (not q or q.casefold() in _searchable(state))
    ]
    states.sort(key=attrgetter("created_at", "run_id"), reverse=order == "desc")
    needs_all = bool(sort in _FIGURES or symbol or start or end)
    if needs_all:
        await index.fetch_figures(needed := states, _PATIENCE_S)
        states = [state for state in states if _covers(index.figures(state) or Figures(), symbol, start, end)]
    if sort in _FIGURES:
        states = _ordered(states, lambda state: getattr(index.figures(state), _FIGURES[sort], None), order)
    else:
        states = _ordered(states, attrgetter(sort), order)
    if not needs_all:
        await index.fetch_figures(needed := list(window.cut(states)), _PATIENCE_S)
    rows = [RunRow(**info_fields(state), **asdict(index.figures(state) or Figures())) for state in window.cut(states)]
    pending = sum(index.figures(state) is None for state in needed)
    return answer(RunPage(**asdict(window.holding(rows, len(states))), pending=pending))


@router.get("/runs/{run_id}", responses={200: documented(RunSummary)})
async def read_run(server: TheServer, state: OwnRun) -> Response:
    """Made for polling: `metrics` is null until the run has ended. For the figures so far, see `/metrics` below it."""
    if state.status not in SETTLED or state.plan is None:
        return answer(RunSummary(**info_fields(state)))
    return answer(await server.summaries.of(state))


def _covers(run: Figures, symbol: str, start: str | None, end: str | None) -> bool:
    return (
        (not symbol or any(symbol.casefold() in each.casefold() for each in run.symbols))
        and (not start or (run.end is not None and run.end >= start))
        and (not end or (run.start is not None and run.start <= end))
    )


def _has_label(state: RunState, label: str) -> bool:
    key, colon, value = label.partition(":")
    return key in state.labels and (not colon or state.labels[key] == value)


def _searchable(state: RunState) -> str:
    model = f"{state.model.name}\n{state.model.title}" if state.model else ""
    return "\n".join((state.run_id, state.agent, model, *state.labels.values())).casefold()


def _ordered(states: list[RunState], key: Callable[[RunState], Any], order: str) -> list[RunState]:
    """Runs that lack the figure come last either way."""
    keyed = [(key(state), state) for state in states]
    known = sorted((pair for pair in keyed if pair[0] is not None), key=itemgetter(0), reverse=order == "desc")
    return [state for _, state in known] + [state for value, state in keyed if value is None]

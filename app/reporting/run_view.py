"""One run at one moment, from which the app and every report take what they show."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from backtape.events.control import RunState
from backtape.events.errors import InputError, did_you_mean
from backtape.projections.decisions import DecisionRecord, Outcome, decisions_of, row_of
from backtape.projections.plots import plots_of
from backtape.projections.report import Report
from backtape.projections.transcript import Transcript, transcripts_of
from backtape.reporting.lines import WholeLine, plotted_lines, position_line
from backtape.reporting.overview import Overview, overview_of
from backtape.reporting.played_bars import PlayedBars
from backtape.reporting.price_chart import CANDLES, Mark, PriceChart, marks_by_symbol, price_chart
from backtape.service.session import Session
from backtape.service.store.reports import read_report
from backtape.service.store.stored_run import StoredRun, read_run

TableName = Literal["trades", "signals"]
_MOST_LINES = 24


class Rows(Struct, frozen=True):
    rows: Sequence[Any]
    total: int
    offset: int


class RunView:
    def __init__(self, state: RunState, report: Report, run: StoredRun) -> None:
        self.state = state
        self.report = report
        self.config = report.summary.config
        self.events = run.events[: report.summary.events]  # the log of a live run has gone on since
        self.bars = PlayedBars()
        self.own_figures: dict[str, Any] = {}  # from metrics of the user's own
        self._run = run

    @classmethod
    async def read(cls, session: Session, run_id: str) -> "RunView":
        state, report = await read_report(session, run_id)
        return cls(state, report, await read_run(session.bus, run_id))

    def overview(self) -> Overview:
        segments, summary = self._run.segments, self.report.summary
        planned_end = segments[-1].last_at if segments and self.state.status != "complete" else 0
        end_at = max(planned_end, summary.through_at or self.config.market.start_at)
        overview = overview_of(self.state, self.report, end_at, self.counts, self.busiest_symbols[0], self.own_figures)
        return replace(overview, sources=self._run.plan.sources)

    @property
    def counts(self) -> dict[str, int]:
        tables = self.report.tables
        return {"trades": len(tables.trades), "signals": len(tables.signals), "decisions": len(self.decisions)}

    @cached_property
    def decisions(self) -> list[DecisionRecord]:
        return decisions_of(self.events)

    @cached_property
    def busiest_symbols(self) -> list[str]:
        """By their fills, save that a liquidated symbol comes first, since it is what a reader must not miss."""
        fills = Counter(fill.symbol for fill in self.report.tables.fills)
        liquidated = {fill.symbol for fill in self.report.tables.fills if fill.kind == "liquidation"}
        return sorted(self.config.market.symbols, key=lambda symbol: (symbol not in liquidated, -fills[symbol]))

    @cached_property
    def _marks(self) -> dict[str, list[Mark]]:
        return marks_by_symbol(self.config, self.events, self.report.tables.trades)

    @cached_property
    def _lines(self) -> list[WholeLine]:
        return plotted_lines(plots_of(self.events))

    @cached_property
    def _transcripts(self) -> dict[int, Transcript]:
        return transcripts_of(self.events)

    def with_transcript(self, record: DecisionRecord) -> DecisionRecord:
        return replace(record, transcript=self._transcripts.get(record.at))

    async def prices(
        self, session: Session, symbol: str, start: int | None = None, end: int | None = None, most: int = CANDLES
    ) -> PriceChart:
        market = self.config.market
        if symbol not in market.symbols:
            raise InputError(f"{symbol!r} is not in this run's data. {did_you_mean(symbol, market.symbols)}")
        through_at, steps = self.report.summary.through_at or 0, self.report.tables.positions.get(symbol, [])
        bars = await self.bars.of(session.bus, self._run.played_segments, symbol, through_at)
        lines = [line for line in self._lines if line.symbol in (None, symbol)]
        return replace(
            price_chart(bars, self._marks[symbol], market.utc_offset_ms, start, end, most),
            position=position_line(symbol, steps, market.start_at, through_at).within(start, end, most),
            lines=[line.within(start, end, most) for line in lines[:_MOST_LINES]],
            lines_left_out=max(len(lines) - _MOST_LINES, 0),
        )

    def rows(self, name: TableName, sort: str | None, offset: int, limit: int) -> Rows:
        """`sort` is a field, with "-" before it for descending. Rows that lack it come last either way."""
        rows: list[Any] = getattr(self.report.tables, name)
        if sort and rows:
            field, fields = sort.removeprefix("-"), rows[0].__struct_fields__
            if field not in fields:
                raise InputError(f"sort: {name} have no {field!r}. {did_you_mean(field, fields)}")
            value_of = attrgetter(field)
            known = sorted((row for row in rows if value_of(row) is not None), key=value_of, reverse=sort != field)
            rows = known + [row for row in rows if value_of(row) is None]
        return Rows(rows[offset : offset + limit], len(rows), offset)

    def decision_rows(self, only: Outcome | None, around: int | None, offset: int, limit: int) -> Rows:
        """With `around`, the page that holds the first decision at or after that time."""
        records = self.decisions_with(only)
        if around is not None and records:
            offset = min(bisect_left(records, around, key=attrgetter("at")), len(records) - 1) // limit * limit
        return Rows([row_of(record) for record in records[offset : offset + limit]], len(records), offset)

    def decisions_with(self, outcome: Outcome | None) -> list[DecisionRecord]:
        return [record for record in self.decisions if record.outcome == outcome] if outcome else self.decisions

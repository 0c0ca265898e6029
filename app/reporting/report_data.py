"""The data inside an HTML report, cut down until it fits. The report says what was left out."""

import gzip
from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec.structs import replace

from backtape.projections.decisions import DecisionRecord, row_of
from backtape.projections.transcript import Transcript
from backtape.reporting.equity_chart import BUCKETS, EquityChart, equity_chart
from backtape.reporting.price_chart import CANDLES, PriceChart
from backtape.reporting.run_view import RunView
from backtape.service.luck import luck_of_run
from backtape.service.session import Session

_MOST_ROWS = 20_000
_MOST_CANDLES = 65_000  # at the finest level, over all symbols
_MOST_BUCKETS = 8_000
_MOST_SYMBOLS = 100
_MOST_UNPACKED_BYTES = 40_000_000  # what a browser parses in about a second
_LONGEST_TEXT = 4_000
_LEVEL_STEP = 4


async def packed_data(session: Session, view: RunView, most_bytes: int) -> bytes:
    """Gzipped JSON. Prompts and tool results go first, since they repeat the market data, and then rows."""
    luck = replace(await luck_of_run(session, view.state.run_id), warnings=[])  # the overview has them
    fixed = {"overview": view.overview(), "luck": luck, **await _charts(session, view, most_bytes * 2 // 3)}
    rows, is_brief = _MOST_ROWS, False
    while True:
        unpacked = msgspec.json.encode(fixed | _tables(view, rows, is_brief))
        packed = _packed(unpacked) if len(unpacked) <= _MOST_UNPACKED_BYTES or not rows else None
        if packed and (len(packed) <= most_bytes or not rows):
            return packed
        if is_brief:
            fitting = most_bytes / len(packed) if packed else _MOST_UNPACKED_BYTES / len(unpacked)
            rows = int(min(rows, max(view.counts.values())) * fitting * 0.85)
        is_brief = True


async def _charts(session: Session, view: RunView, most_bytes: int) -> dict[str, Any]:
    symbols = view.busiest_symbols[:_MOST_SYMBOLS]
    equity = list(_equity_levels(view))
    prices = [(symbol, await _price_levels(session, view, symbol, _MOST_CANDLES // len(symbols))) for symbol in symbols]
    for depth in range(max(len(equity), *(len(levels) for _, levels in prices)), 0, -1):
        charts = {"equity": equity[:depth], "prices": [(symbol, levels[:depth]) for symbol, levels in prices]}
        if len(_packed(msgspec.json.encode(charts))) <= most_bytes:
            break
    return charts


def _packed(data: bytes) -> bytes:
    return gzip.compress(data, 6, mtime=0)  # no time in it, so that one run always gives the same file


def _level_sizes(coarsest: int, finest: int) -> Iterator[int]:
    """A report has no server to ask for detail on zoom, so it holds each chart at several levels of detail."""
    size = coarsest
    yield size
    while (size := size * _LEVEL_STEP) <= finest:
        yield size


def _equity_levels(view: RunView) -> Iterator[EquityChart]:
    for buckets in _level_sizes(BUCKETS, _MOST_BUCKETS):
        yield (level := equity_chart(view.report, buckets=buckets))
        if len(level.at) == len(view.report.curve.at):
            return


async def _price_levels(session: Session, view: RunView, symbol: str, finest: int) -> list[PriceChart]:
    levels: list[PriceChart] = []
    for most in _level_sizes(CANDLES, finest):
        level = await view.prices(session, symbol, most=most)
        if levels and level.candle_ms == levels[-1].candle_ms:
            levels.pop()
        levels.append(level)
    return levels


def _tables(view: RunView, most: int, is_brief: bool) -> dict[str, Any]:
    tables = view.report.tables
    # Holds are the first to go, so that every trade keeps its reason for as long as there is room.
    kept = sorted(view.decisions, key=lambda record: record.outcome == "hold")[:most]
    decisions = [view.with_transcript(record) for record in sorted(kept, key=lambda record: record.at)]
    brief = [_brief(record) for record in decisions] if is_brief else decisions
    left_out = [f"{count - most:,} of {count:,} {name}" for name, count in view.counts.items() if count > most]
    if brief != decisions:
        left_out.append("prompts, tool results and the ends of long texts")
    if (uncharted := len(view.busiest_symbols) - _MOST_SYMBOLS) > 0:
        left_out.append(f"the candles of the {uncharted:,} least traded symbols")
    return {
        "trades": tables.trades[:most],
        "signals": tables.signals[:most],
        "decisions": brief,
        "decision_rows": [row_of(record) for record in decisions],
        "left_out": left_out,
    }


def _brief(record: DecisionRecord) -> DecisionRecord:
    failure, notes = record.failure, tuple(map(_clipped, record.notes))
    if failure and failure.raw_reply:
        failure = replace(failure, raw_reply=_clipped(failure.raw_reply))
    return replace(
        record, notes=notes, failure=failure, transcript=record.transcript and _unprompted(record.transcript)
    )


def _unprompted(transcript: Transcript) -> Transcript:
    steps = [
        replace(
            step,
            prompt=[],
            reasoning=_clipped(step.reasoning),
            text=_clipped(step.text),
            tools=[replace(tool, result="") for tool in step.tools],
        )
        for step in transcript.steps
    ]
    return replace(transcript, prompt=[], steps=steps)


def _clipped(text: str) -> str:
    return f"{text[:_LONGEST_TEXT]} [cut short]" if len(text) > _LONGEST_TEXT else text

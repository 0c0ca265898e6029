"""Headlines, each with the time from which it was public."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from backtape.adapters.data.cells.stamps import Stamps
from backtape.adapters.data.cells.zones import NO_TIME
from backtape.adapters.data.columns.layout import require_columns
from backtape.adapters.data.inputs import Input
from backtape.adapters.data.reading import Reading, count
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.table import as_text
from backtape.adapters.data.tags import with_run_symbols
from backtape.events.names import MAX_SYMBOL_LENGTH
from backtape.events.ticks import Headline
from backtape.events.times import DAY_MS

MAX_TITLE_CHARACTERS = 2_000
MAX_SUMMARY_CHARACTERS = 4_000
MAX_SYMBOLS = 200
_SUSPECT_MIDNIGHTS = 10
_DATED_LINE = re.compile(r"\n[^\n]{0,40}\d\d?:\d\d[^\n]{0,20}[,;\t]")
_TIDY = str.maketrans({"\u00a0": " ", "\r": None, "\0": None})
_BLANK_WORDS = ("nan", "None", "null", "NULL", "N/A", "#N/A", "<NA>")


def load_news(inputs: Iterable[Input], reading: Reading, symbols: Sequence[str] = ()) -> list[Headline]:
    """Sorted on every field, so that the order of the rows makes no difference. `symbols` are those of the run."""
    headlines, name = [], ""
    for one in inputs:
        name = name or one.rows.table.name
        found = _read_news(one.rows, one.listed)
        if not found:
            reading.warn(one.rows.table.name, "holds no headlines.")
        headlines += found
    unique = sorted(set(headlines), key=lambda h: (h.published_at, h.title, h.source, h.symbols, h.summary))
    if len(unique) < len(headlines):
        reading.warn(name, f"collapsed {count(len(headlines) - len(unique), 'identical duplicate row')}.")
    return with_run_symbols(unique, symbols, name, reading) if symbols else unique


def _read_news(rows: Rows, listed: str | None) -> list[Headline]:
    table, layout = rows.table, rows.layout
    require_columns(table, layout, ("time", "title"), "news")
    at = rows.in_utc(_held_to_day_end(rows, rows.stamps("time", ("title",))), "news_timezone").tolist()
    titles, sources, summaries = (_texts(rows, meaning) for meaning in ("title", "source", "summary"))
    tickers = _texts(rows, "tickers" if "tickers" in layout else "symbol")
    rows.reject(np.array([not title for title in titles], dtype=bool), lambda _: "the headline is empty")
    rows.reject(
        np.array([_DATED_LINE.search(title) is not None for title in titles], dtype=bool),
        lambda _: "the headline runs on into other rows",
        "Close its quote",
    )
    if any(
        len(a) > MAX_TITLE_CHARACTERS or len(b) > MAX_SUMMARY_CHARACTERS for a, b in zip(titles, summaries, strict=True)
    ):
        limits = f"{MAX_TITLE_CHARACTERS:,} characters and summaries to {MAX_SUMMARY_CHARACTERS:,}"
        rows.reading.warn(table.name, f"headlines were cut to {limits}.")
    about = listed or table.facts.get("symbol", "")
    return [
        Headline(
            at[row],
            titles[row][:MAX_TITLE_CHARACTERS],
            sources[row][:200],
            _symbols(tickers[row], about),
            summaries[row][:MAX_SUMMARY_CHARACTERS],
        )
        for row in np.flatnonzero(rows.kept).tolist()
    ]


def _held_to_day_end(rows: Rows, stamps: Stamps) -> Stamps:
    known = rows.kept & (stamps.ms != NO_TIME)
    dated = stamps.dated & known
    if known.sum() >= _SUSPECT_MIDNIGHTS and not (stamps.ms[known] % DAY_MS).any():
        dated = known  # dates that a program turned into times
    if dated.any():
        rows.reading.warn(
            rows.table.name,
            f"{count(int(dated.sum()), 'headline')} with no time of day: each is held to the end of its day.",
        )
    return replace(stamps, ms=np.where(dated, stamps.ms + DAY_MS, stamps.ms))


def _texts(rows: Rows, meaning: str) -> list[str]:
    if meaning not in rows.layout:
        return [""] * len(rows.table)
    cells = as_text(rows.table.columns[rows.layout[meaning]]).to_pylist()
    return ["" if cell in _BLANK_WORDS else unicodedata.normalize("NFC", cell.translate(_TIDY)) for cell in cells]


def _symbols(cell: str, about: str) -> tuple[str, ...]:
    words = [*re.findall(r"""[^\s|,;\[\]{}'"$]+""", cell), about]
    return tuple(dict.fromkeys(w for w in words if 0 < len(w) <= MAX_SYMBOL_LENGTH and w.isprintable()))[:MAX_SYMBOLS]

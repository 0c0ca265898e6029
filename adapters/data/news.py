"""Headlines, each with the time from which it was public."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from backtape.adapters.data.layout import require_columns
from backtape.adapters.data.reading import Reading, count
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.table import as_text
from backtape.adapters.data.zones import NO_TIME
from backtape.events.names import MAX_SYMBOL_LENGTH
from backtape.events.ticks import Headline
from backtape.events.times import DAY_MS

MAX_TITLE_CHARACTERS = 2_000
MAX_SUMMARY_CHARACTERS = 4_000
MAX_SYMBOLS = 200
_DATED_LINE = re.compile(r"\n[^\n]{0,40}\d\d?:\d\d[^\n]{0,20}[,;\t]")
_BLANK_WORDS = ("nan", "None", "null", "NULL", "N/A", "#N/A", "<NA>")


def read_news(rows: Rows, listed: str | None) -> list[Headline]:
    table, layout = rows.table, rows.layout
    require_columns(table, layout, ("time", "title"), "news")
    stamps = rows.stamps("time", ("title",))
    if (dated := stamps.dated & rows.kept & (stamps.ms != NO_TIME)).any():
        stamps = replace(stamps, ms=np.where(dated, stamps.ms + DAY_MS, stamps.ms))
        text = (
            f"{count(int(dated.sum()), 'headline')} with a date and no time of day: each is held to the end of its day."
        )
        rows.reading.warn(table.name, text)
    at = rows.in_utc(stamps, "news_timezone").tolist()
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


def in_order(headlines: list[Headline], name: str, reading: Reading) -> list[Headline]:
    """Sorted on every field, so that the order of the rows makes no difference."""
    unique = sorted(set(headlines), key=lambda h: (h.published_at, h.title, h.source, h.symbols, h.summary))
    if len(unique) < len(headlines):
        reading.warn(name, f"collapsed {count(len(headlines) - len(unique), 'identical duplicate row')}.")
    return unique


def _texts(rows: Rows, meaning: str) -> list[str]:
    if meaning not in rows.layout:
        return [""] * len(rows.table)
    cells = as_text(rows.table.columns[rows.layout[meaning]]).to_pylist()
    return ["" if cell in _BLANK_WORDS else unicodedata.normalize("NFC", cell.replace("\r\n", "\n")) for cell in cells]


def _symbols(cell: str, about: str) -> tuple[str, ...]:
    words = [*re.findall(r"""[^\s|,;\[\]{}'"$]+""", cell), about]
    return tuple(dict.fromkeys(w for w in words if 0 < len(w) <= MAX_SYMBOL_LENGTH and w.isprintable()))[:MAX_SYMBOLS]

"""What a column holds, judged from its first cells."""

import re

import pyarrow as pa

from backtape.adapters.data.cells.date_text import looks_like_time
from backtape.adapters.data.table import Table, as_text

SAMPLE_ROWS = 1_000
TICKER = re.compile(r"(?!(?i:true|false|nan|none|null)$)(\d{3,}[A-Z]|[A-Z^])[\w./:=-]*")


def sample_of(table: Table, rows: int = SAMPLE_ROWS) -> Table:
    return Table(table.name, table.header, [column.slice(0, rows) for column in table.columns], table.locate)


def first_texts(table: Table, column: int, rows: int = 20) -> list[str]:
    return [text for text in as_text(table.columns[column].slice(0, rows)).to_pylist() if text]


def mostly_matches(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    texts = first_texts(table, column)
    return 2 * sum(pattern.fullmatch(text) is not None for text in texts) > len(texts)


def mostly_times(table: Table, column: int) -> bool:
    kind = table.columns[column].type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return True
    texts = first_texts(table, column)
    return 2 * sum(map(looks_like_time, texts)) > len(texts)


def shows_clock(table: Table, column: int) -> bool:
    """Whether a column of times has more than dates."""
    texts = (re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", text) for text in first_texts(table, column))
    return any(re.search(r"\d{9}|\d:\d\d|\d{8}[ T]\d", text) for text in texts)

"""What a column holds, judged from its first cells."""

import re
from collections.abc import Iterable

import pyarrow as pa

from backtape.adapters.data.cells.date_text import looks_like_time
from backtape.adapters.data.cells.numbers import looks_like_number, read_numbers
from backtape.adapters.data.table import Table, as_text, blank_cells
from backtape.engine.market.columns import Floats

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


def numeric_columns(table: Table, columns: Iterable[int], decimal: str | None) -> dict[int, Floats]:
    """The first numbers of each of these columns that holds mostly numbers, or nothing."""
    sample = sample_of(table)
    texts = {
        index: as_text(sample.columns[index].filter(~blank_cells(sample.columns[index]))[:20]) for index in columns
    }
    found = [i for i, own in texts.items() if 2 * sum(map(looks_like_number, own.to_pylist())) >= len(own)]
    return dict(zip(found, read_numbers(sample, found, decimal), strict=True))

"""A table's splits and cash dividends. `adjustments.py` then decides which of them apply."""

import re

import numpy as np

from backtape.adapters.data.cells.meanings import plain_name
from backtape.adapters.data.cells.numbers import read_numbers
from backtape.adapters.data.columns.layout import require_columns
from backtape.adapters.data.reading import count
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series
from backtape.adapters.data.table import Mask, as_text, blank_cells, distinct
from backtape.engine.market.columns import Floats, Times

_RATIO = re.compile(r"(\d+(?:\.\d+)?)[\s-]*(?::|/|for)[\s-]*(\d+(?:\.\d+)?)", re.IGNORECASE)
_CASH = re.compile(r"(?!.*(stock|scrip)).*div.*|cash|.*cap.*gain.*|distribution", re.IGNORECASE)
# Columns that say how a row got into the file, and so differ between two copies of one payment.
_BOOKKEEPING = re.compile(
    r"|index|row\w*|no?|id|unnamed\d+|level0|source|vendor|provider|file\w*"
    r"|(last)?(fetch|updat|download|retriev|load|creat|modif|insert|ingest|scrap)\w*|asof\w*"
)


def split_ratios(rows: Rows, column: int, among: Mask | bool = True) -> Floats:
    """New shares for each old one, from 4, 4:1 or 4-for-1, and 0 where there is no split."""
    cells = rows.table.columns[column]
    texts, which = distinct(as_text(cells))
    pairs = [_RATIO.fullmatch(text) for text in texts]
    written = np.array([float(p[1]) / float(p[2]) if p and float(p[2]) else np.nan for p in pairs])[which]
    ratios = np.where(np.isnan(written), read_numbers(rows.table, [column], rows.reading.spec.decimal)[0], written)
    wrong = among & ~blank_cells(cells) & ~((ratios == 0) | ((ratios >= 1e-6) & (ratios <= 1e6)))
    rows.reject(wrong, lambda row: f"{rows.table.cell(column, row)} is not a split", "Write it like 4 or 4:1")
    return np.where(among & ~np.isnan(ratios) & (ratios != 1), ratios, 0.0)


def read_actions(rows: Rows) -> Series:
    """Columns for splits and dividends, or one for the kind of action and one for its value."""
    table, layout = rows.table, rows.layout
    payload = next(
        (key for key in ("new_shares", "split", "dividend", "capital_gain", "value") if key in layout), "dividend"
    )
    by_kind = payload == "value" and "action" in layout
    require_columns(table, layout, ("time", payload if by_kind or payload != "value" else "dividend"), "actions")
    stamps = rows.stamps("time", (payload,))
    split, dividend = _by_kind(rows) if by_kind else (_splits(rows), cash_paid(rows))
    rows.reject(dividend < 0, lambda row: f"dividend {dividend[row]} is negative")
    values = {"split": split, "dividend": dividend, "zoned": stamps.zoned, "variant": _variants(rows)}
    return Series(stamps.ms, values, rows.origins, rows.zone)


def _variants(rows: Rows) -> Times:
    """Rows get different numbers when they differ in a column that describes the payment."""
    table = rows.table
    read = {column for meaning, column in rows.layout.items() if meaning not in ("action", "source")}
    variants = np.zeros(len(table), dtype=np.int64)
    for index, name in enumerate(table.header):
        if index not in read and not _BOOKKEEPING.fullmatch(plain_name(name)):
            texts, which = distinct(as_text(table.columns[index]))
            variants = np.unique(variants * len(texts) + which, return_inverse=True)[1]
    return variants


def _splits(rows: Rows) -> Floats:
    if not rows.layout.keys() >= {"new_shares", "old_shares"}:
        return split_ratios(rows, rows.layout["split"]) if "split" in rows.layout else np.zeros(len(rows.table))
    new, old = rows.numbers(["new_shares", "old_shares"]).values()
    sound = (new > 0) & (old > 0)
    rows.reject(~sound & ~(np.isnan(new) & np.isnan(old)), lambda _: "the split needs two numbers above zero")
    return np.where(sound & (new != old), new / np.where(sound, old, 1), 0.0)


def cash_paid(rows: Rows) -> Floats:
    """Dividends, and the capital gains that funds pay out beside them."""
    read = rows.numbers(["dividend", "capital_gain"])
    dividend, gain = (np.nan_to_num(read.get(key, np.zeros(len(rows.table)))) for key in ("dividend", "capital_gain"))
    if (both := (dividend > 0) & (gain > 0) & rows.kept).any():
        rows.reading.warn(
            rows.table.name,
            f"a dividend and a capital gain were added up in {count(int(both.sum()), 'row')}, first at "
            f"{rows.table.locate(int(both.argmax()))}. Yahoo's dividend sometimes includes the gain already: "
            "if it does here, set the gain to 0.",
        )
    total: Floats = np.where(both, np.round(dividend + gain, 12), dividend + gain)
    return total


def _by_kind(rows: Rows) -> tuple[Floats, Floats]:
    table, value = rows.table, rows.layout["value"]
    kinds, which = distinct(as_text(table.columns[rows.layout["action"]]))
    is_split = np.array(["split" in kind.lower() for kind in kinds], dtype=bool)[which]
    is_dividend = np.array([_CASH.fullmatch(kind) is not None for kind in kinds], dtype=bool)[which]
    rows.reject(is_split == is_dividend, lambda row: f"{kinds[which[row]]!r} is neither a split nor a cash dividend")
    dividend = np.where(is_dividend, read_numbers(table, [value], rows.reading.spec.decimal)[0], 0)
    rows.reject(np.isnan(dividend), lambda row: f"{table.cell(value, row)} is not a dividend")
    split = split_ratios(rows, value, is_split)
    rows.reject(is_split & blank_cells(table.columns[value]), lambda _: "the split has no ratio")
    return split, dividend

import csv
import os
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pytest

from backtape.events.errors import InputError
from backtape.reporting.spreadsheet import cell, write_csv


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-1.5", "@SUM(A1)", "\t=1", "\r=1", "  =1", "\x01-1", "\uff1d1", "\ufeff=1"]
)
def test_text_that_could_be_a_formula_is_marked_as_text(text):
    assert cell(text) == f"'{text}"


@pytest.mark.parametrize(
    ("value", "written"),
    [
        (-1.5, "-1.5"),
        (-3, "-3"),
        (np.float64(-2.25), "-2.25"),
        (np.int64(-7), "-7"),
        (Decimal("-1E-8"), "-0.00000001"),
        (-0.0, "0.0"),
        (float("nan"), ""),
        (None, ""),
        (True, "TRUE"),
        ("a-b = c", "a-b = c"),
        ({"funds": 2}, '{"funds":2}'),
        (datetime(2025, 10, 10, 21, tzinfo=UTC), "2025-10-10 21:00:00"),
        (datetime(2025, 10, 10, 21, tzinfo=timezone(timedelta(hours=9))), "2025-10-10 12:00:00"),
    ],
)
def test_other_values_keep_their_kind(value, written):
    assert cell(value) == written


def test_text_is_cut_before_it_can_spill_into_another_cell():
    for letter in ("a", "\U0001f600"):
        assert len(cell(letter * 40_000 + "=1").encode("utf-16-le")) // 2 < 32_767


def test_a_file_has_the_mark_that_excel_needs_and_reads_back(tmp_path):
    path = tmp_path / "new" / "folder" / "rows.csv"
    write_csv(path, ["=name", "pnl"], [['é, "so"\n=2', -4.5]])
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [["'=name", "pnl"], ['é, "so"\n=2', "-4.5"]]


def test_a_failure_leaves_the_earlier_file_and_nothing_else(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("earlier")
    with pytest.raises(ZeroDivisionError):
        write_csv(path, ["n"], ([1 / n] for n in (1, 0)))
    assert (path.read_text(), os.listdir(tmp_path)) == ("earlier", ["rows.csv"])


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a folder"):
        write_csv(tmp_path, ["n"], [])
    with pytest.raises(InputError, match=r"rows\.csv: cannot write there \(part of the path is a file\)"):
        write_csv(tmp_path / "file" / "rows.csv", ["n"], [])

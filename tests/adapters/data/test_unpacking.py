"""Small files that unpack beyond the limit are refused before they take the memory."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

from backtape.adapters.text_files import MEBIBYTE
from backtape.events.errors import InputError
from support.data_files import HOURS, expected, load, rows_of, saved

POOLS = []  # a pool must outlive every buffer that came from it
CONSTANT = pa.table({"close": pa.chunked_array([np.ones(500_000)] * 18)})
REPEATED = pa.DictionaryArray.from_arrays(np.zeros(50_000, np.int8), ["x" * 100_000])  # 5 GB when written out


def parquet(table, **options):
    return lambda path: pyarrow.parquet.write_table(table, path, compression="zstd", store_schema=False, **options)


def feather(table):
    return lambda path: pyarrow.feather.write_feather(table, path, compression="zstd", chunksize=1 << 30)


def workbook(rows, shared=""):
    def write(path):
        openpyxl.Workbook().save(blank := path.with_suffix(".blank"))
        space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
        kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
        with zipfile.ZipFile(blank) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
            parts = {name: source.read(name).decode() for name in source.namelist()}
            parts["xl/worksheets/sheet1.xml"] = f"<worksheet {space}><sheetData>{rows}</sheetData></worksheet>"
            parts["xl/sharedStrings.xml"] = f"<sst {space}><si><t>{shared}</t></si></sst>"
            listed = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
            parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", listed)
            for name, text in parts.items():
                book.writestr(name, text)

    return write


FILES = {
    "parquet of one number": parquet(CONSTANT),
    "parquet of one text": parquet(pa.table({"title": REPEATED})),
    "parquet of lists of one text": parquet(pa.table({"tags": pa.ListArray.from_arrays(np.arange(50_001), REPEATED)})),
    "feather of one number": feather(CONSTANT),
    "feather of one text": feather(pa.table({"title": REPEATED})),
    "feather of nothing": feather(pa.table({"close": pa.nulls(10**8)})),
    "xlsx of one text": workbook('<row><c t="s"><v>0</v></c></row>' * 5_000, "x" * 30_000),
    "xlsx of far cells": workbook("".join(f'<row><c r="XFD{n}"><v>1</v></c></row>' for n in range(1, 5_000))),
}


@pytest.mark.parametrize("form", FILES)
def test_a_small_file_that_unpacks_too_far_is_refused_in_little_memory(tmp_path, form):
    FILES[form](path := tmp_path / "data")
    usual = pa.default_memory_pool()
    pa.set_memory_pool(pool := pa.proxy_memory_pool(usual))
    POOLS.append(pool)
    try:
        with pytest.raises(InputError, match="unpacks to more than its limit of 64 MiB"):
            load(path)
    finally:
        pa.set_memory_pool(usual)
    assert pool.max_memory() < 16 * MEBIBYTE


@pytest.mark.parametrize("compression", ["uncompressed", "lz4", "zstd"])
def test_an_ordinary_feather_file_is_read_and_a_cut_one_is_called_damaged(tmp_path, compression):
    frame = pd.DataFrame([[bar.start, *bar.ohlcv] for bar in HOURS], columns=["time", *"ohlcv"])
    frame.assign(symbol=pd.Categorical(["X"] * len(frame))).to_feather(path := tmp_path / "x", compression=compression)
    assert rows_of(load(path), "X") == expected(HOURS)
    with pytest.raises(InputError, match="damaged or cut short"):
        load(saved(tmp_path, path.read_bytes()[:-30]))

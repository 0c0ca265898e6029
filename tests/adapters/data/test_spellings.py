"""One table, however a program or a person has written it down."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import zipfile
from datetime import timedelta, timezone

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from backtape.adapters.data.cells import meanings
from support.data_files import HEADER, HOURS, NEW_YORK, expected, load, plain_csv, rows_of, saved, table, warned

PLAIN = plain_csv()
LINES = PLAIN.splitlines()
FRAME = pd.DataFrame([[bar.start, *bar.ohlcv] for bar in HOURS], columns=HEADER.split(","))


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def written(spell_time=lambda bar: bar.iso, spell_number=str, separator=","):
    text = io.StringIO()
    rows = ([spell_time(bar), *map(spell_number, bar.ohlcv)] for bar in HOURS)
    csv.writer(text, delimiter=separator).writerows([HEADER.split(","), *rows])
    return text.getvalue()


def german(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def workbook(**sheets):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(packed)
    return packed.getvalue()


def exported(write):
    packed = io.BytesIO()
    write(packed)
    return packed.getvalue()


SHEET = [HEADER.split(","), *([bar.start.replace(tzinfo=None), *bar.ohlcv] for bar in HOURS)]

FILES = {
    **{encoding: PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252 title": f"Kurse für Oktober\n{PLAIN}".encode("cp1252"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "doubled cr": PLAIN.replace("\n", "\r\r\n"),
    "no last line end": PLAIN.rstrip(),
    "dos end mark": PLAIN + "\x1a",
    **{f"separated by {mark!r}": PLAIN.replace(",", mark) for mark in (";", "\t", "|", " ", "   ", ", ", " , ")},
    "excel's sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "all quoted": "".join(f'"{line}"\n'.replace(",", '","') for line in LINES),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "capitals": PLAIN.upper(),
    "padded header": PLAIN.replace(HEADER, " Time , Open ,HIGH, low ,Close (USD), Vol."),
    "german header": PLAIN.replace(HEADER, "Zeit,Eröffnung,Hoch,Tief,Schluss,Volumen"),
    "chinese header": PLAIN.replace(HEADER, "时间,开盘,最高,最低,收盘,成交量"),
    "no header": "\n".join(LINES[1:]),
    "title rows": f"Export of 2025-10-20\n\nOpen, high and low prices,,,\n# note\n{PLAIN}",
    "blank rows": "\n\n" + PLAIN.replace("\n", "\n\n", 3).replace("\n", "\n,,,,,\n   \n", 1) + "\n\n",
    "a row of dashes": "\n".join([HEADER, "-,-,-,-,-,-", *LINES[1:]]),
    "joined files": "\n".join([*LINES[:9], "\ufeff" + HEADER, *LINES[9:]]),
    "totals": PLAIN + "Total,,,,,123456\n",
    "newest first": "\n".join([HEADER, *LINES[:0:-1]]),
    "shuffled": "\n".join([HEADER, *random.Random(1).sample(LINES[1:], len(HOURS))]),
    "columns reversed": "\n".join(",".join(line.split(",")[::-1]) for line in LINES),
    "pandas' index": FRAME.to_csv(),
    "decimal comma": written(spell_number=lambda n: str(n).replace(".", ","), separator=";"),
    "quoted decimal comma": written(spell_number=lambda n: str(n).replace(".", ",")),
    "german thousands": written(spell_number=german, separator=";"),
    "euros": written(spell_number=lambda n: f"{german(n)}\u00a0€", separator="\t"),
    "dollars": written(spell_number=lambda n: f"${n:,}"),
    "swiss thousands": written(spell_number=lambda n: f"{n:,}".replace(",", "'")),
    "french thousands": written(spell_number=lambda n: german(n).replace(".", "\u202f"), separator=";"),
    "exponents": written(spell_number=lambda n: f"{n:.8E}"),
    "epoch seconds": written(lambda bar: bar.s),
    "epoch seconds as floats": written(lambda bar: float(bar.s)),
    "epoch milliseconds": written(lambda bar: bar.ms),
    "epoch microseconds": written(lambda bar: bar.ms * 10**3),
    "epoch nanoseconds": written(lambda bar: bar.ms * 10**6),
    "an epoch unit that changes": written(lambda bar: bar.ms * (1 if bar.start.day < 15 else 10**3)),
    "grouped epochs": written(lambda bar: f"{bar.ms:,}"),
    "excel serials": written(lambda bar: f"{25_569 + bar.s / 86_400:.8f}"),
    "packed digits": written(lambda bar: bar.at("%Y%m%d%H%M")),
    "an offset": written(lambda bar: bar.start.astimezone(timezone(timedelta(hours=5, minutes=30)))),
    "a zone's letters": written(lambda bar: bar.at("%Y-%m-%d %H:%M %Z", NEW_YORK)),
    "a zone in the header": written(lambda bar: bar.at("%F %T", NEW_YORK)).replace("time", "Time (America/New_York)"),
    "us dates": written(lambda bar: bar.at("%m/%d/%Y %I:%M %p")),
    "british dates": written(lambda bar: bar.at("%d/%m/%y %H:%M")),
    "mail dates": written(lambda bar: bar.at("%a, %d %b %Y %H:%M:%S GMT")),
    "midnight left out": written(lambda bar: bar.at("%F %T").removesuffix(" 00:00:00")),
    "gzip": gzip.compress(PLAIN.encode()),
    "gzip of utf-16": gzip.compress(PLAIN.encode("utf-16")),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zstandard": pa.compress(PLAIN.encode(), "zstd", asbytes=True),
    "zip": zipped(**{"data.csv": PLAIN, "__MACOSX/._data.csv": b"\0\5", "README.txt": "Thank you."}),
    "zip of parts": zipped(**{"part1.csv": "\n".join(LINES[:9]), "part2.csv": "\n".join([HEADER, *LINES[9:]])}),
    **{
        f"json {orient}": FRAME.set_index("time").to_json(orient=orient, date_format="iso")
        for orient in ("index", "columns", "split", "table")
    },
    "json records": FRAME.to_json(orient="records", date_format="iso"),
    "json lines": FRAME.to_json(orient="records", date_format="iso", lines=True),
    "json lines of lists": "".join(json.dumps([bar.ms, *bar.ohlcv]) + "\n" for bar in HOURS),
    "json from a chat": f"```json\n{FRAME.to_json(orient='records', date_format='iso')}\n```\n",
    "json in utf-16": FRAME.to_json(orient="records", date_format="iso").encode("utf-16"),
    "parquet": exported(FRAME.to_parquet),
    "parquet with an index": exported(FRAME.set_index("time").to_parquet),
    "parquet of 32-bit prices": exported(FRAME.astype({"open": "float32", "close": "float32"}).to_parquet),
    "feather": exported(FRAME.to_feather),
    "xlsx": workbook(Notes=[["Bought from a vendor"]], Prices=[["Hourly prices"], [], *SHEET]),
}


@pytest.mark.parametrize("form", FILES)
def test_a_file_reads_the_same_however_it_is_written(tmp_path, form):
    market = load(saved(tmp_path, FILES[form]))
    assert (list(market.bars), rows_of(market)) == (["ASSET"], expected(HOURS))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("time"),
        FRAME.set_index("time").rename_axis(None).tz_convert("Asia/Tokyo").rename(columns=str.title),
        FRAME.set_index("time").tz_convert(None).to_period("h"),
        FRAME.astype(str),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.assign(symbol="BTC").set_index(["symbol", "time"]),
        pd.DataFrame([[bar.ms, *bar.ohlcv] for bar in HOURS]),
        pd.concat({"BTC": FRAME.set_index("time")}, axis=1),
    ],
)
def test_a_dataframe_reads_like_a_file_and_is_left_unchanged(frame):
    before = frame.copy(deep=True)
    assert rows_of(load({"BTC": frame}), "BTC") == expected(HOURS)
    pd.testing.assert_frame_equal(frame, before)


def test_a_clean_file_gives_no_warning(tmp_path):
    assert load(saved(tmp_path, PLAIN)).warnings == []


def test_abbreviated_volumes_are_multiplied_out(tmp_path):
    rows = ([bar.iso, *bar.ohlc, volume] for bar, volume in zip(HOURS, ["65.59K", "1.2M", "3B", "-"], strict=False))
    market = load(saved(tmp_path, table(HEADER, rows)))
    assert [row[-1] for row in rows_of(market)] == [65_590, 1_200_000, 3e9, 0]
    assert warned(market, "a blank volume was read as 0 in 1 row")


@pytest.mark.parametrize(("last_close", "line_end"), [(11, "\n"), ("$11", "\n"), (11, "\r")])
def test_a_long_file_is_read_whole_whatever_comes_after_its_clean_start(tmp_path, last_close, line_end):
    rows = [[1_760_000_040 + 60 * n, 10.5, 11.5, 9.5, 10.5, n + 0.5] for n in range(30_000)]
    rows[-1][4] = last_close
    text = table(HEADER, rows[:20_000]) + table("", rows[20_000:]).replace("\n", line_end)
    (bars,) = load(saved(tmp_path, text)).bars.values()
    assert (bars.volume.tolist(), bars.close[-1]) == ([row[5] for row in rows], 11)


def test_a_file_whose_rows_get_much_shorter_is_read_whole(tmp_path):
    rows = [[1_760_000_040 + 60 * n, 10.5, 11.5, 9.5, 10.5, n + 0.5, "x" * 900 * (n < 700)] for n in range(30_000)]
    (bars,) = load(saved(tmp_path, table(f"{HEADER},note", rows))).bars.values()
    assert bars.volume.tolist() == [row[5] for row in rows]


def test_a_sheet_can_be_chosen_and_sheets_can_name_symbols(tmp_path):
    path = saved(tmp_path, workbook(BTC=SHEET, ETH=SHEET[:4]), "prices.xlsx")
    assert {symbol: len(bars) for symbol, bars in load(path).bars.items()} == {"BTC": 36, "ETH": 3}
    assert rows_of(load(path, sheet="ETH")) == expected(HOURS[:3])


def test_columns_can_be_named_or_numbered(tmp_path):
    path = saved(tmp_path, PLAIN.replace(HEADER, "when,a,b,z,d,n"))
    columns = {"time": "When", "open": "a", "high": "b", "low": 4, "close": "d", "volume": "n"}
    assert rows_of(load(path, columns=columns)) == expected(HOURS)


def test_no_column_name_has_two_meanings():
    names = " ".join(meanings._NAMES.values()).split()
    assert len(names) == len(set(names))

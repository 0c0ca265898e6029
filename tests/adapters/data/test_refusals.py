"""Bad files get one message with the place, the cause and the remedy."""

import gzip
import random
from contextlib import suppress

import pytest

from backtape.adapters.data.formats import files
from backtape.adapters.data.formats import json as formats_json
from backtape.adapters.text_files import MEBIBYTE
from backtape.events.errors import InputError
from support.data_files import HEADER, HOURS, expected, load, plain_csv, rows_of, saved, table, warned

PLAIN = plain_csv()
NEXT = "2025-10-15T08:00:00Z"


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (f"{NEXT},102,101.2,103.9,102,1", "high 101.2 is below low 103.9"),
        (f"{NEXT},105,104,100,102,1", "open 105.0 is above high 104.0"),
        (f"{NEXT},102,104,100,99,1", "close 99.0 is below low 100.0"),
        (f"{NEXT},102,104,0,102,1", "low 0.0 is not above zero"),
        (f"{NEXT},-102,104,100,102,1", "open -102.0 is not above zero"),
        (f"{NEXT},102,1e300,100,102,1", "high 1e\\+300 is not a possible price"),
        (f"{NEXT},102,inf,100,102,1", "high 'inf' is not a number"),
        (f"{NEXT},102,104,100,NaN,1", "close is missing"),
        (f"{NEXT},102,104,100,#DIV/0!,1", "close '#DIV/0!' is not a number"),
        (f"{NEXT},102,104,100,102,-5", "volume -5.0 is negative"),
        (f"{NEXT},102,104", "the row has 3 cells where 6 are expected"),
        (f"{NEXT},1,102,104,100,102,1", "the row has 7 cells where 6 are expected"),
        ("2025-02-30T08:00:00Z,102,104,100,102,1", "'2025-02-30T08:00:00Z' is not a time"),
        (",102,104,100,102,1", "the row has no time"),
    ],
)
def test_a_bad_row_is_named_by_its_line_or_skipped_on_request(tmp_path, row, cause):
    path = saved(tmp_path, f"{PLAIN}\n{row}\n", "btc.csv")
    with pytest.raises(InputError, match=f'^btc.csv, line 39: {cause}.*, or set market.on_bad_row = "skip".$'):
        load(path)
    market = load(path, on_bad_row="skip")
    assert rows_of(market) == expected(HOURS)
    assert warned(market, "first at line 39")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\ufeff \r\n", "is empty"),
        (HEADER, "has no rows"),
        ("[]", "found no rows"),
        ("Dear customer,\nyour export is ready.", "found no header"),
        ("<!DOCTYPE html><html>Log in</html>", "is a web page"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:ab", "Git LFS pointer"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old .xls workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (gzip.compress(PLAIN.encode())[:-40], "cannot be unpacked"),
        (b"PK\x03\x04 cut short", "cannot be unpacked"),
        (b"PAR1 cut short", "damaged or cut short"),
        ('[{"time": 1760000000,\n "open": 1', "line 2, column 11: invalid JSON"),
        ('[{"time": 1760000000, "open": 1, "open": 2}]', "'open' appears twice"),
        (PLAIN.replace("close", "settle"), "no column for close among .*'settle'.*market.columns"),
        (PLAIN.replace("volume", "close"), "columns 5 and 6 .* both hold the close"),
        (table(HEADER, ([f"{bar.ms:.5E}", *bar.ohlcv] for bar in HOURS)), "line 2: .* has lost its last digits"),
        (f"Курсы\n{PLAIN}".encode("cp1251"), "line 1: byte 0xca is not valid UTF-8.*market.encoding"),
        ("time,funding_rate\n1760000000,0.0001", "holds funding, not bars. List it under market.funding"),
        (table(HEADER, ([bar.iso, 0.0001, 0, 0, 0, 0] for bar in HOURS)), "holds funding, not bars"),
    ],
)
def test_a_file_that_is_not_bars_says_what_it_is(tmp_path, content, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        load(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("nowhere.csv", "market.bars: nowhere.csv does not exist"),
        ("*.parquet", "no file matches"),
        (".", "is a folder"),
        ({"BTC": []}, "market.bars.BTC is an empty list"),
        ({"BTC": 5}, "type int is not a source of data"),
        ({"A\nB": "data.csv"}, "is not a symbol"),
        ([], "market.bars is missing"),
    ],
)
def test_a_wrong_source_is_named(tmp_path, monkeypatch, source, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        load(source)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calendar": "XNSY"}, "market.calendar: 'XNSY' is not a calendar"),
        ({"timezone": "localtime"}, "market.timezone: 'localtime' is not a time zone"),
        ({"interval": "5 minutes"}, "market.interval: '5 minutes' is not a duration"),
        ({"encoding": "klingon"}, "market.encoding: 'klingon' is not an encoding"),
        ({"encoding": "hex"}, "market.encoding: 'hex' is not an encoding"),
        ({"columns": {"clsoe": "x"}}, "Did you mean 'close'"),
        ({"columns": {"close": "Last"}}, "no file has a column 'Last'"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        load(saved(tmp_path, PLAIN), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PLAIN + "9" * (MEBIBYTE + 1), "line 38: the line is longer than 1 MiB"),
        (lambda: HEADER + ",x" * 20_000 + "\n", "more than 20,000 columns"),
        (lambda: "[" * 100_000, "nested more than 64 deep"),
        (lambda: '{"a":' * 70 + "1" + "}" * 70, "nested more than 64 deep"),
        (lambda: str({f"k{n}": 1 for n in range(200_001)}).replace("'", '"'), "values are in no table"),
        (lambda: "[[" + "9" * 5_000 + "]]", "thousands of digits"),
        (lambda: gzip.compress(bytes(MEBIBYTE)) * 70, "unpacks to more than its limit of 64 MiB"),
        (lambda: gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"x")))), "packed more than 3 times"),
    ],
)
def test_input_beyond_a_limit_is_refused(tmp_path, make, message):
    with pytest.raises(InputError, match=message):
        load(saved(tmp_path, make()))


def test_a_huge_file_is_refused_by_its_size_alone(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 2,048 MiB"):
        load(path)
    path.unlink()


def test_json_has_a_lower_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(formats_json, "MAX_JSON_BYTES", 100)
    with pytest.raises(InputError, match="MiB of JSON"):
        load(saved(tmp_path, [[bar.ms, *bar.ohlcv] for bar in HOURS]))


def test_a_damaged_file_is_read_soundly_or_refused_and_never_crashes(tmp_path):
    chance = random.Random(3)
    samples = [
        plain_csv(HOURS[:5]),
        table("", ([bar.at("%d/%m/%Y;%H:%M"), *bar.ohlcv] for bar in HOURS[:5]), ";"),
        str([dict(zip("tohlcv", [bar.ms, *bar.ohlcv], strict=True)) for bar in HOURS[:4]]).replace("'", '"'),
        str({"data": [[bar.s, *bar.ohlcv, bar.s + 3_599] for bar in HOURS[:4]]}).replace("'", '"'),
    ]
    pieces = [*'",;\n\r[]{}:-. e0', "", "null", "[]", "{}", "true", "9" * 20, "é", "1e999"]
    for _ in range(400):
        text = chance.choice(samples)
        for _ in range(chance.randint(1, 3)):
            start = chance.randrange(len(text) + 1)
            text = text[:start] + chance.choice(pieces) + text[start + chance.choice([0, 1, 1, 7, 60]) :]
        with suppress(InputError):
            market = load(saved(tmp_path, text), on_bad_row=chance.choice(["error", "skip"]))
            for bars in market.bars.values():
                assert (bars.open_at < bars.close_at).all() and (bars.close_at[:-1] <= bars.open_at[1:]).all(), text
                assert (bars.low > 0).all() and (bars.low <= bars.close).all() and (bars.close <= bars.high).all(), text

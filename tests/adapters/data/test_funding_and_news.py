import io

import openpyxl
import pandas as pd
import pytest

from backtape.events.errors import InputError
from backtape.events.ticks import FundingRate, Headline
from backtape.events.times import HOUR_MS, to_iso, to_ms
from support.data_files import HEADER, HOURS, load, plain_csv, saved, table, warned

PAID = [(to_ms("2025-10-14T00:00:00Z") + n * 8 * HOUR_MS, rate) for n, rate in enumerate([0.0001, -0.000025, 0.00031])]
AT, TITLE = to_ms("2025-10-14T09:30:15Z"), 'Fed "holds" rates, café owners cheer'


@pytest.fixture
def beside_bars(tmp_path):
    def read(key, content, name="data.csv", **options):
        source = content if hasattr(content, "iloc") else saved(tmp_path / key, content, name)
        return load({"BTCUSDT": saved(tmp_path, plain_csv())}, **{key: source}, **options)

    return read


def percent_workbook():
    book, packed = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Time (UTC)", "Funding rate (%)"])
    for at, rate in PAID:
        book.active.append([pd.Timestamp(at, unit="ms").to_pydatetime(), rate])
        book.active.cell(book.active.max_row, 2).number_format = "0.0000%"
    book.save(packed)
    return packed.getvalue()


FUNDING = {
    "binance": [{"symbol": "BTCUSDT", "fundingTime": at, "fundingRate": str(r), "markPrice": "1"} for at, r in PAID],
    "binance's page": table(
        '"Time","Contracts","Funding Interval","Funding Rate"',
        ([to_iso(at)[:-1].replace("T", " "), "BTCUSDT Perpetual", "8h", f"{r:.4%}"] for at, r in PAID[::-1]),
    ),
    "bybit": {
        "result": {
            "list": [{"symbol": "BTCUSDT", "fundingRate": str(r), "fundingRateTimestamp": str(at)} for at, r in PAID]
        }
    },
    "okx, which also gives the forecast": {
        "data": [
            {"instId": "BTC-USDT-SWAP", "fundingRate": "0.009", "realizedRate": r, "fundingTime": at} for at, r in PAID
        ]
    },
    "gate": [{"t": at // 1_000, "r": str(rate)} for at, rate in PAID],
    "kucoin": {"data": [{"symbol": "BTCUSDT", "fundingRate": rate, "timepoint": at} for at, rate in PAID]},
    "dydx": {
        "historicalFunding": [{"ticker": "BTCUSDT", "rate": r, "price": 1, "effectiveAt": to_iso(at)} for at, r in PAID]
    },
    "kraken, which also gives cash": {
        "rates": [{"timestamp": to_iso(at), "fundingRate": r * 1e5, "relativeFundingRate": r} for at, r in PAID]
    },
    "ccxt": [
        {
            "info": {"fundingTime": at},
            "symbol": "BTC/USDT:USDT",
            "fundingRate": r,
            "timestamp": at,
            "datetime": to_iso(at),
        }
        for at, r in PAID
    ],
    "freqtrade": [[at, rate, 0, 0, 0, 0] for at, rate in PAID],
    "a column beside bars": table(
        f"{HEADER},funding", ([bar.ms, *bar.ohlcv, dict(PAID).get(bar.ms, "")] for bar in HOURS)
    ),
    "no header": table("", PAID),
    "percent in the header": table("time,rate (%)", ([at, f"{rate * 100:.4f}"] for at, rate in PAID)),
    "basis points": table("time,funding_bps", ([at, f"{rate * 10_000:.2f}"] for at, rate in PAID)),
    "decimal comma": table("Time;Funding Rate", ([at, f"{r:f}".replace(".", ",")] for at, r in PAID), ";"),
    "cells formatted as percentages": percent_workbook(),
    "a series": pd.Series({pd.Timestamp(at, unit="ms", tz="UTC"): rate for at, rate in PAID}),
}


@pytest.mark.parametrize("form", FUNDING)
def test_funding_reads_the_same_in_every_form(beside_bars, form):
    assert beside_bars("funding", FUNDING[form]).funding == [FundingRate("BTCUSDT", at, rate) for at, rate in PAID]


def test_rates_that_look_like_percentages_need_their_unit(beside_bars):
    text = table("time,rate", ([bar.iso, 0.01] for bar in HOURS))
    with pytest.raises(InputError, match=r"may be percentages.*market.funding_unit"):
        beside_bars("funding", text)
    assert {one.rate for one in beside_bars("funding", text, funding_unit="percent").funding} == {0.0001}


def test_a_header_can_say_that_extreme_rates_are_fractions(beside_bars):
    text = table("time,funding_rate_fraction", ([bar.iso, 0.01] for bar in HOURS))
    assert {one.rate for one in beside_bars("funding", text, funding_unit="percent").funding} == {0.01}


def test_funding_for_further_symbols_is_left_out(beside_bars):
    market = beside_bars("funding", table("symbol,time,rate", ([s, *row] for row in PAID for s in ("BTC", "ETH"))))
    assert [one.symbol for one in market.funding] == ["BTCUSDT"] * 3
    assert warned(market, "(ETH): the funding of a symbol without bars")


def test_two_downloads_of_one_payment_settle_once(beside_bars):
    market = beside_bars("funding", table("time,rate", [*PAID, (PAID[0][0] + 3, PAID[0][1])]))
    assert len(market.funding) == 3


def test_missing_payments_are_reported_but_a_new_interval_is_not(beside_bars):
    def at_hours(*hours):
        return beside_bars("funding", table("time,rate", ([PAID[0][0] + h * HOUR_MS, 0.0001] for h in hours)))

    assert warned(at_hours(0, 8, 16, 32, 40), "1 gap in the funding, first after line 4")
    assert at_hours(0, 8, 16, 24, 25, 26).warnings == []


def test_rates_copied_onto_every_bar_are_warned_of(beside_bars):
    hourly = ([PAID[0][0] + hour * HOUR_MS, (1 + hour // 8) / 1e5] for hour in range(64))
    assert warned(beside_bars("funding", table("time,rate", hourly)), "as if copied forward")
    quotes = ([PAID[0][0] + n * 60_000, (1 + n) / 1e6] for n in range(64))
    assert warned(beside_bars("funding", table("time,rate", quotes)), "quotes of the coming rate")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("time,rate", [*PAID, (PAID[0][0], 0.0002)]), "line 2 and line 5: conflicting duplicates"),
        (table("time,rate", [*PAID, (AT, "")]), "line 5: the rate is missing"),
        (table("time,rate", [*PAID, (AT, 0.5)]), "line 5: .* which no venue charges"),
        (table("time,Funding rate (APR)", PAID), "is a yearly rate"),
        (table("symbol,time,rate", (["ETHUSDT", *row] for row in PAID)), "funding for 'ETHUSDT', which has no bars"),
        (plain_csv(), "holds bars, not funding"),
    ],
)
def test_wrong_funding_is_refused(beside_bars, content, message):
    with pytest.raises(InputError, match=message):
        beside_bars("funding", content)


QUOTED = '"' + TITLE.replace('"', '""') + '"'
NEWS = {
    "csv": f"published_at,source,title,tickers\n{to_iso(AT)},Wire,{QUOTED},BTC|ETH\n",
    "windows csv": f"Date;Time;Headline;Source;Symbols\r\n14.10.2025;09:30:15;{QUOTED};Wire;BTC, ETH\r\n".encode(
        "cp1252"
    ),
    "finnhub": [{"datetime": AT // 1_000, "headline": TITLE, "id": 1700000000, "related": "BTC,ETH", "source": "Wire"}],
    "polygon": {
        "results": [
            {"publisher": {"name": "Wire"}, "title": TITLE, "published_utc": to_iso(AT), "tickers": ["BTC", "ETH"]}
        ]
    },
    "alpha vantage": {
        "items": "1",
        "feed": [
            {
                "title": TITLE,
                "time_published": "20251014T093015",
                "source": "Wire",
                "topics": [{"topic": "Economy"}],
                "ticker_sentiment": [{"ticker": "BTC", "relevance_score": "1"}, {"ticker": "ETH"}],
            }
        ],
    },
    "cryptopanic": {
        "results": [
            {
                "kind": "news",
                "source": {"title": "Wire", "domain": "example.com"},
                "title": TITLE,
                "published_at": to_iso(AT),
                "currencies": [{"code": "BTC", "title": "Bitcoin"}, {"code": "ETH"}],
                "votes": {"liked": 2},
            }
        ]
    },
    "yfinance": [
        {"id": "a", "content": {"title": TITLE, "pubDate": to_iso(AT), "provider": "Wire", "tickers": ["BTC", "ETH"]}}
    ]
    * 2,
    "mail dates": [
        {"pubDate": "Tue, 14 Oct 2025 05:30:15 -0400", "title": TITLE, "site": "Wire", "symbols": "$BTC $ETH"}
    ],
}


@pytest.mark.parametrize("form", NEWS)
def test_news_reads_the_same_in_every_form(beside_bars, form):
    assert beside_bars("news", NEWS[form]).news == [Headline(AT, TITLE, "Wire", ("BTC", "ETH"))]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title,source\nUp,Wire\n", "no column for time .* Undated news is refused"),
        ([{"title": "Up", "id": 1760000000}], "Undated news is refused"),
        (f"time,title\n{to_iso(AT)},Up\n,Down\n", r"line 3: the row has no time \(undated news"),
        (f"time,title\n{to_iso(AT)},Up\n2 hours ago,Down\n", "line 3: '2 hours ago' is not a time"),
        ([{"time": AT, "title": "Up"}, {"title": "Down"}], "record 2: the row has no time"),
        (
            f'time,title\n{to_iso(AT)},"Up\n{to_iso(AT + HOUR_MS)},Down\n',
            "line 2: the headline runs on into other rows",
        ),
        (f"time,title\n{to_iso(AT)},Up, then down\n", "line 2: the row has 3 cells"),
        ([{"time": AT}, {"time": AT, "title": "Up"}], "record 1: the headline is empty"),
    ],
)
def test_undated_or_broken_news_is_refused(beside_bars, content, message):
    with pytest.raises(InputError, match=message):
        beside_bars("news", content)


@pytest.mark.parametrize("day", ["2025-10-14", "2025-10-14 00:00:00", "2025-10-14T00:00:00Z"])
def test_a_headline_with_only_a_date_waits_for_the_end_of_its_day(beside_bars, day):
    market = beside_bars("news", table("date,title", ([day, f"Story {n}"] for n in range(10))))
    assert {to_iso(one.published_at) for one in market.news} == {"2025-10-15T00:00:00Z"}
    assert warned(market, "held to the end of its day")


def test_news_has_a_zone_of_its_own(beside_bars):
    market = beside_bars("news", "time,title\n2025-10-14 05:30:15,Up\n", news_timezone="America/New_York")
    assert (market.news[0].published_at, market.warnings) == (AT, [])


def test_the_order_of_headlines_and_their_repeats_make_no_difference(beside_bars):
    rows = [[AT, "B"], [AT, "A"], [AT - 1_000, "C"], [AT, "A"]]
    for order in (rows, rows[::-1]):
        assert [one.title for one in beside_bars("news", table("time,title", order)).news] == ["C", "A", "B"]


def test_a_code_page_is_named_by_the_option(beside_bars):
    text = f"time,title\n{AT},Биткоин растёт\n"
    for saved_as in ("cp1251", "utf-8", "utf-16"):
        assert beside_bars("news", text.encode(saved_as), encoding="cp1251").news[0].title == "Биткоин растёт"

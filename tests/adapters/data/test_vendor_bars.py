"""The same made-up bars in the shapes that vendors' files and replies have. No reader knows any vendor."""

from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest

from backtape.events.errors import InputError
from support.data_files import (
    DAYS,
    HALF_HOURS,
    HOURS,
    NEW_YORK,
    SESSIONS,
    expected,
    load,
    rows_of,
    saved,
    table,
    warned,
)

SEOUL, BERLIN = ZoneInfo("Asia/Seoul"), ZoneInfo("Europe/Berlin")
BID_AND_ASK = "time,BidOpen,BidHigh,BidLow,BidClose,AskOpen,AskHigh,AskLow,AskClose"
NEWEST_FIRST = HOURS[::-1]


def texts(*values):
    return [str(value) for value in values]


def named(keys, values):
    return dict(zip(keys.split(), values, strict=True))


def columns(keys, rows):
    return named(keys, map(list, zip(*rows, strict=True)))


def midnight(bar):
    return bar.start.replace(hour=0, minute=0)


def lakhs(number):
    digits = str(number)
    return ",".join(filter(None, [digits[:-5], digits[-5:-3], digits[-3:]]))


ROUND_THE_CLOCK = {
    "okx swap, in contracts": {
        "code": "0",
        "data": [texts(b.ms, *b.ohlc, b.v * 100, b.v, b.turnover, 1) for b in NEWEST_FIRST],
    },
    "okx with an open bar": {
        "data": [texts(HOURS[-1].ms + 3_600_000, 1200, 1201, 1199, 1200, 1, 1, 1200, 0)]
        + [texts(b.ms, *b.ohlc, b.v, b.turnover, b.turnover, 1) for b in NEWEST_FIRST]
    },
    "okx download": table(
        "instrument_name,open,high,low,close,vol,vol_ccy,vol_quote,open_time,confirm",
        (["BTC-USDT", *b.ohlcv, b.turnover, b.turnover, b.ms, 1] for b in HOURS),
    ),
    "coinbase exchange": [[b.s, b.low, b.h, b.o, b.c, b.v] for b in NEWEST_FIRST],
    "coinbase advanced": {
        "candles": [named("start low high open close volume", texts(b.s, b.low, b.h, b.o, b.c, b.v)) for b in HOURS]
    },
    "kucoin": {"code": "200000", "data": [texts(b.s, b.o, b.c, b.h, b.low, b.v, b.turnover) for b in NEWEST_FIRST]},
    "bitfinex": [[b.ms, b.o, b.c, b.h, b.low, b.v] for b in NEWEST_FIRST],
    "gate spot": [texts(b.s, b.turnover, b.c, b.h, b.low, b.o, b.v, "true") for b in HOURS],
    "gate futures": [named("t v c h l o sum", [b.s, b.v, *texts(b.c, b.h, b.low, b.o, b.turnover)]) for b in HOURS],
    "kraken reply": {
        "error": [],
        "result": {
            "XXBTZUSD": [[b.s, *texts(*b.ohlc, (b.h + b.low) / 2, b.v), 41] for b in HOURS],
            "last": HOURS[-1].s,
        },
    },
    "binance reply": [[b.ms, *texts(*b.ohlcv), b.ms + 3_599_999, str(b.turnover), 308, "1.5", "2", "0"] for b in HOURS],
    "binance futures dump": table(
        "open_time,open,high,low,close,volume,close_time,quote_volume,count,taker_buy_volume,ignore",
        ([b.ms, *b.ohlcv, b.ms + 3_599_999, b.turnover, 9, 3, 0] for b in HOURS),
    ),
    "htx, whose vol is the value": {
        "ch": "market.btcusdt.kline.60min",
        "ts": 1760500000000,
        "data": [named("id open high low close amount vol count", [b.s, *b.ohlcv, b.turnover, 5]) for b in HOURS],
    },
    "mexc futures": {
        "success": True,
        "data": columns("time open high low close vol amount", ([b.s, *b.ohlcv, b.turnover] for b in HOURS)),
    },
    "bitstamp": {
        "data": {
            "pair": "BTC/USD",
            "ohlc": [named("timestamp open high low close volume", texts(b.s, *b.ohlcv)) for b in HOURS],
        }
    },
    "deribit": {
        "jsonrpc": "2.0",
        "result": {"status": "ok"} | columns("ticks open high low close volume", ([b.ms, *b.ohlcv] for b in HOURS)),
    },
    "dydx": {
        "candles": [
            named(
                "startedAt ticker resolution open high low close baseTokenVolume usdVolume",
                texts(b.iso, "BTC-USD", "1HOUR", *b.ohlcv, b.turnover),
            )
            for b in NEWEST_FIRST
        ]
    },
    "upbit, whose timestamp is the last trade's": [
        named(
            "market candle_date_time_utc candle_date_time_kst opening_price high_price low_price trade_price "
            "candle_acc_trade_volume timestamp",
            ["KRW-BTC", b.iso[:-1], b.at("%Y-%m-%dT%H:%M:%S", SEOUL), *b.ohlcv, b.ms + 3_000_000 + b.v // 2],
        )
        for b in NEWEST_FIRST
    ],
    "cryptocompare": {
        "Response": "Success",
        "Data": {
            "TimeFrom": HOURS[0].s,
            "Data": [named("time open high low close volumefrom volumeto", [b.s, *b.ohlcv, b.turnover]) for b in HOURS],
        },
    },
    "cryptodatadownload with swapped volumes": table(
        "https://www.CryptoDataDownload.com\nunix,date,symbol,open,high,low,close,Volume BTC,Volume USD",
        ([b.s, b.at("%Y-%m-%d %I-%p"), "BTC/USD", *b.ohlc, b.turnover, b.v] for b in NEWEST_FIRST),
    ),
    "coinapi": [
        named(
            "time_period_start time_period_end time_open time_close price_open price_high price_low price_close "
            "volume_traded",
            [
                b.at("%Y-%m-%dT%H:%M:%S.0000000Z"),
                b.end.strftime("%Y-%m-%dT%H:%M:%S.0000000Z"),
                b.at(f"%Y-%m-%dT%H:00:{b.v % 60:02}.1230000Z"),
                b.at(f"%Y-%m-%dT%H:58:{b.v % 60:02}.4560000Z"),
                *b.ohlcv,
            ],
        )
        for b in HOURS
    ],
    "oanda": {
        "instrument": "XAU_USD",
        "granularity": "H1",
        "candles": [
            {
                "complete": True,
                "volume": b.v,
                "time": b.at("%Y-%m-%dT%H:%M:%S.000000000Z"),
                "mid": named("o h l c", texts(*b.ohlc)),
            }
            for b in HOURS
        ],
    },
    "dukascopy": table(
        "Gmt time,Open,High,Low,Close,Volume", ([b.at("%d.%m.%Y %H:%M:%S.000"), *b.ohlcv] for b in HOURS)
    ),
    "dukascopy local": table(
        "Local time,Open,High,Low,Close,Volume",
        ([b.at("%d.%m.%Y %H:%M:%S.000 GMT%z", BERLIN), *b.ohlcv] for b in HOURS),
    ),
    "histdata": table("", ([b.at("%Y%m%d %H%M%S"), *b.ohlcv] for b in HOURS), ";"),
    "metatrader 5": table(
        "<DATE>\t<TIME>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<VOL>\t<SPREAD>",
        ([b.at("%Y.%m.%d"), b.at("%H:%M:%S"), *b.ohlcv, 0, 5] for b in HOURS),
        "\t",
    ),
    "metastock": table(
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>",
        (["GOLD", 60, b.at("%Y%m%d"), b.at("%H%M%S"), *b.ohlcv] for b in HOURS),
    ),
    "metastock without a header": table("", (["GOLD", b.at("%Y%m%d"), b.at("%H%M"), *b.ohlcv] for b in HOURS)),
    "databento": table(
        "ts_event,rtype,publisher_id,instrument_id,open,high,low,close,volume,symbol",
        ([b.ms * 10**6, 34, 1, 5602, *(round(p * 100) * 10**7 for p in b.ohlc), b.v, "ESZ5"] for b in HOURS),
    ),
    "sierra chart": table(
        "Date, Time, Open, High, Low, Last, Volume, NumberOfTrades, BidVolume, AskVolume",
        ([b.at("%Y/%m/%d"), b.at("%H:%M:%S"), *b.ohlcv, 3, 1, 2] for b in HOURS),
        ", ",
    ),
    "eodhd intraday": table(
        "Timestamp,Gmtoffset,Datetime,Open,High,Low,Close,Volume",
        ([b.s, 0, b.at('"%Y-%m-%d %H:%M:%S"'), *b.ohlcv] for b in HOURS),
    ),
    "pandas without a header, in alphabetical order": table("", ([b.iso, b.c, b.h, b.low, b.o, b.v] for b in HOURS)),
}

DAILY_STOCKS = {
    "polygon": {
        "ticker": "AAPL",
        "adjusted": True,
        "results": [named("o h l c v vw t n", [*b.ohlcv, b.c, midnight(b).timestamp() * 1000, 9]) for b in SESSIONS],
    },
    "polygon grouped, at the close": {
        "results": [named("T o h l c v t", ["AAPL", *b.ohlcv, int(b.end.timestamp()) * 1000]) for b in SESSIONS]
    },
    "alpaca": {
        "bars": {"AAPL": [named("t o h l c v n", [midnight(b).isoformat(), *b.ohlcv, 9]) for b in SESSIONS]},
        "next_page_token": None,
    },
    "tiingo": [
        named(
            "date open high low close volume adjOpen adjHigh adjLow adjClose adjVolume divCash splitFactor",
            [b.at("%Y-%m-%dT00:00:00.000Z"), *b.ohlcv, *(x / 2 for x in b.ohlcv), 0.0, 1.0],
        )
        for b in SESSIONS
    ],
    "stooq": table(
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>",
        (["AAPL.US", "D", b.at("%Y%m%d"), "000000", *b.ohlcv, 0] for b in SESSIONS),
    ),
    "stooq in polish": table(
        "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen", ([b.at("%F"), *b.ohlcv] for b in SESSIONS)
    ),
    "eodhd": table(
        "Date,Open,High,Low,Close,Adjusted_close,Volume", ([b.at("%F"), *b.ohlc, b.c / 2, b.v] for b in SESSIONS)
    ),
    "yahoo without a header": table("", ([b.at("%F"), *b.ohlc, round(b.c * 0.97, 4), b.v] for b in SESSIONS)),
    "finnhub": {"s": "ok"} | columns("t o h l c v", ([b.s // 86_400 * 86_400, *b.ohlcv] for b in SESSIONS)),
    "yahoo chart": {
        "chart": {
            "result": [
                {
                    "meta": {"symbol": "AAPL", "timezone": "EST", "dataGranularity": "1d", "validRanges": ["1d", "5d"]},
                    "timestamp": [b.s for b in SESSIONS],
                    "events": {"dividends": {"1761831000": {"amount": 0.26, "date": 1761831000}}},
                    "indicators": {
                        "quote": [columns("open high low close volume", (b.ohlcv for b in SESSIONS))],
                        "adjclose": [{"adjclose": [b.c / 2 for b in SESSIONS]}],
                    },
                }
            ],
            "error": None,
        }
    },
    "yfinance history": table(
        "Date,Open,High,Low,Close,Volume,Dividends,Stock Splits", ([midnight(b), *b.ohlcv, 0.0, 0.0] for b in SESSIONS)
    ),
    "yahoo's page": table(
        "Date\tOpen\tHigh\tLow\tClose*\tAdj Close**\tVolume",
        ([b.at("%b %d, %Y"), *(f"{p:,.2f}" for p in [*b.ohlc, b.c]), f"{b.v:,}"] for b in SESSIONS[::-1]),
        "\t",
    ),
    "financial modeling prep": {
        "symbol": "AAPL",
        "historical": [
            named(
                "date open high low close volume unadjustedVolume label", [b.at("%F"), *b.ohlcv, 1, b.at("%B %d, %y")]
            )
            for b in SESSIONS[::-1]
        ],
    },
    "marketstack": {
        "pagination": {"limit": 100, "offset": 0},
        "data": [
            named(
                "open high low close volume symbol exchange date", [*b.ohlcv, "AAPL", "XNAS", b.at("%FT00:00:00+0000")]
            )
            for b in SESSIONS
        ],
    },
    "nasdaq data link": {
        "datatable": {
            "data": [["AAPL", b.at("%F"), *b.ohlcv] for b in SESSIONS],
            "columns": [{"name": name} for name in ["ticker", "date", "open", "high", "low", "close", "volume"]],
        }
    },
    "nasdaq.com reply": {
        "data": {
            "symbol": "AAPL",
            "tradesTable": {
                "headers": named(
                    "date close volume open high low", ["Date", "Close/Last", "Volume", "Open", "High", "Low"]
                ),
                "rows": [
                    named(
                        "date open high low close volume", [b.at("%m/%d/%Y"), *(f"${p:,}" for p in b.ohlc), f"{b.v:,}"]
                    )
                    for b in SESSIONS[::-1]
                ],
            },
        }
    },
    "wall street journal": table(
        "Date, Open, High, Low, Close, Volume", ([b.at("%m/%d/%y"), *b.ohlcv] for b in SESSIONS[::-1]), ", "
    ),
    "barchart": table(
        "Time,Open,High,Low,Last,Change,%Chg,Volume", ([b.at("%m/%d/%Y"), *b.ohlc, 1, "+0.5%", b.v] for b in SESSIONS)
    )
    + '"Downloaded from Barchart.com as of 11-06-2025 09:12am CST"\n',
    "google sheets": table(
        "Date,Open,High,Low,Close,Volume", ([b.at("%m/%d/%Y 16:00:00"), *b.ohlcv] for b in SESSIONS)
    ),
    "quantmod": table(
        '"Index" "AAPL.Open" "AAPL.High" "AAPL.Low" "AAPL.Close" "AAPL.Volume" "AAPL.Adjusted"',
        ([b.at("%F"), *b.ohlcv, b.c / 2] for b in SESSIONS),
        " ",
    ),
    "bloomberg": table(
        "Dates,PX_OPEN,PX_HIGH,PX_LOW,PX_LAST,PX_VOLUME", ([b.at("%m/%d/%Y"), *b.ohlcv] for b in SESSIONS)
    ),
    "nse quote page": table(
        '"Date ","series ","OPEN ","HIGH ","LOW ","PREV. CLOSE ","ltp ","close ","vwap ","52W H ","VOLUME ","VALUE "',
        (
            [
                f'"{cell}"'
                for cell in [
                    b.at("%d-%b-%Y"),
                    "EQ",
                    *(f"{p:,.2f}" for p in [b.o, b.h, b.low, b.o, b.h, b.c, b.c, 2000]),
                    lakhs(b.v),
                    b.turnover,
                ]
            ]
            for b in SESSIONS[::-1]
        ),
    ),
    "nse bhavcopy": table(
        "SYMBOL,SERIES,OPEN,HIGH,LOW,CLOSE,LAST,PREVCLOSE,TOTTRDQTY,TOTTRDVAL,TIMESTAMP,TOTALTRADES,",
        (["INFY", "EQ", *b.ohlc, b.h, b.o, b.v, b.turnover, b.at("%d-%b-%Y").upper(), 7, ""] for b in SESSIONS),
    ),
    "tushare": table(
        "ts_code,trade_date,open,high,low,close,pre_close,vol,amount",
        (["000001.SZ", b.at("%Y%m%d"), *b.ohlc, b.o, b.v, b.turnover / 10] for b in SESSIONS[::-1]),
    ),
}

INTRADAY_STOCKS = {
    "interactive brokers": table(
        ",date,open,high,low,close,volume,average,barCount",
        ([n, b.at("%Y%m%d %H:%M:%S US/Eastern", NEW_YORK), *b.ohlcv, b.c, 3] for n, b in enumerate(HALF_HOURS)),
    ),
    "interactive brokers, older": table(
        "date,open,high,low,close,volume", ([b.at("%Y%m%d  %H:%M:%S", NEW_YORK), *b.ohlcv] for b in HALF_HOURS)
    ),
    "firstrate": table("", ([b.at("%F %T", NEW_YORK), *b.ohlcv] for b in HALF_HOURS)),
    "kibot": table("", ([b.at("%m/%d/%Y,%H:%M", NEW_YORK), *b.ohlcv] for b in HALF_HOURS)),
    "twelve data": {
        "meta": {
            "symbol": "AAPL",
            "interval": "30min",
            "exchange_timezone": "America/New_York",
            "type": "Common Stock",
        },
        "values": [
            named("datetime open high low close volume", texts(b.at("%F %T", NEW_YORK), *b.ohlcv))
            for b in HALF_HOURS[::-1]
        ],
        "status": "ok",
    },
    "polygon flat file": table(
        "ticker,volume,open,close,high,low,window_start,transactions",
        (["AAPL", b.v, b.o, b.c, b.h, b.low, b.ms * 10**6, 4] for b in HALF_HOURS),
    ),
    "schwab": {
        "candles": [named("open high low close volume datetime", [*b.ohlcv, b.ms]) for b in HALF_HOURS],
        "symbol": "AAPL",
        "empty": False,
    },
    "kite": {"data": {"candles": [[b.at("%FT%T%z", ZoneInfo("Asia/Kolkata")), *b.ohlcv, 0] for b in HALF_HOURS]}},
    "utc without a mark": table("time,open,high,low,close,volume", ([b.at("%F %T"), *b.ohlcv] for b in HALF_HOURS)),
}


@pytest.mark.parametrize("vendor", ROUND_THE_CLOCK)
def test_hourly_bars_read_the_same_from_every_vendor(tmp_path, vendor):
    assert rows_of(load(saved(tmp_path, ROUND_THE_CLOCK[vendor]))) == expected(HOURS)


@pytest.mark.parametrize("vendor", DAILY_STOCKS)
def test_a_daily_stock_bar_spans_its_session_for_every_vendor(tmp_path, vendor):
    assert rows_of(load(saved(tmp_path, DAILY_STOCKS[vendor]), calendar="XNYS")) == expected(SESSIONS)


@pytest.mark.parametrize("vendor", DAILY_STOCKS)
def test_without_a_calendar_a_daily_stock_bar_is_still_never_early(tmp_path, vendor):
    rows = rows_of(load(saved(tmp_path, DAILY_STOCKS[vendor])))
    assert all(row[1] >= right[1] for row, right in zip(rows, expected(SESSIONS), strict=True))


@pytest.mark.parametrize("vendor", INTRADAY_STOCKS)
def test_intraday_stock_bars_read_the_same_across_a_clock_change(tmp_path, vendor):
    assert rows_of(load(saved(tmp_path, INTRADAY_STOCKS[vendor]), calendar="XNYS")) == expected(HALF_HOURS)


@pytest.mark.parametrize("vendor", ["coinbase exchange", "bitfinex", "gate spot"])
def test_two_rows_are_enough_to_tell_an_unusual_order_of_prices(tmp_path, vendor):
    rows = sorted(ROUND_THE_CLOCK[vendor])[:2]
    assert rows_of(load(saved(tmp_path, rows))) == expected(HOURS[:2])


def test_an_unusual_order_that_the_rows_do_not_settle_needs_numbered_columns(tmp_path):
    path = saved(tmp_path, ROUND_THE_CLOCK["gate spot"][:1])
    with pytest.raises(InputError, match=r"which is the open and which the close.*market\.columns"):
        load(path, interval="1h")
    numbers = {"time": 1, "close": 3, "high": 4, "low": 5, "open": 6, "volume": 7}
    assert rows_of(load(path, interval="1h", columns=numbers)) == expected(HOURS[:1])


def test_ninjatrader_stamps_closes_as_the_sessions_show(tmp_path):
    path = saved(tmp_path, table("", ([b.end.strftime("%Y%m%d %H%M%S"), *b.ohlcv] for b in HALF_HOURS), ";"))
    market = load(path, calendar="XNYS")
    assert rows_of(market) == expected(HALF_HOURS) and warned(market, "read as each bar's close")


def test_coinmarketcap_days_end_at_their_stated_close(tmp_path):
    def row(b):
        last = (b.end - timedelta(seconds=1)).strftime('"%FT%T.999Z"')
        return [b.at('"%FT%T.000Z"'), last, b.at('"%FT07:12:00.000Z"'), '"2781"', *b.ohlcv, last]

    text = table("timeOpen;timeClose;timeHigh;name;open;high;low;close;volume;timestamp", map(row, DAYS[::-1]), ";")
    assert rows_of(load(saved(tmp_path, text))) == expected(DAYS)


def test_a_volume_of_minus_one_throughout_means_none(tmp_path):
    market = load(saved(tmp_path, table("date,open,high,low,close,volume", ([b.iso, *b.ohlc, -1] for b in HOURS))))
    assert rows_of(market) == expected(HOURS, volume=False)
    assert warned(market, "every volume is -1")


def test_a_chosen_zone_wins_over_the_exchanges(tmp_path):
    reply = INTRADAY_STOCKS["twelve data"] | {
        "values": [named("datetime open high low close volume", [b.at("%F %T"), *b.ohlcv]) for b in HALF_HOURS]
    }
    assert rows_of(load(saved(tmp_path, reply), timezone="UTC")) == expected(HALF_HOURS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"code": "51001", "msg": "Instrument ID does not exist", "data": []}, "Instrument ID does not exist"),
        ({"Information": "The rate limit is 25 requests a day."}, "The rate limit is"),
        ({"prices": [[b.ms, b.c] for b in HOURS]}, "found no column for open, high, low, close"),
        (table("timestamp,side,size,price", ([b.ms + b.v, "Buy", 1, b.c] for b in HOURS)), "holds trades, not bars"),
        (table(BID_AND_ASK, ([b.iso, *b.ohlc, *b.ohlc] for b in HOURS)), "market.columns"),
        (table("", ([n, b.c, 0.5, b.turnover, b.ms, "True", "True"] for n, b in enumerate(HOURS))), "header"),
        (table("", ([b.at("%Y%m%d %H%M%S123"), b.low, b.h, 0] for b in HOURS)), "header"),
    ],
)
def test_what_is_not_bars_is_refused_with_the_reason(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(saved(tmp_path, content))

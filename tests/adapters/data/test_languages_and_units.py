"""Column names and encodings of other countries, units, signs, and tickers as news spells them."""

import pytest

from backtape.events.errors import InputError
from support.data_files import DAYS, HEADER, HOURS, expected, load, plain_csv, rows_of, saved, table, warned


@pytest.mark.parametrize(
    ("encoding", "header", "date"),
    [
        ("cp932", "日付,始値,高値,安値,終値,出来高", "%Y年%m月%d日"),
        ("gbk", "交易日期,开盘价(元),最高价(元),最低价(元),收盘价(元),成交量(股)", "%Y%m%d"),
        ("big5", "日期,開盤價,最高價,最低價,收盤價,成交股數", "114/%m/%d"),
        ("cp949", "일자,시가,고가,저가,종가,거래량", "%Y년 %m월 %d일"),
        ("cp1251", "Дата,Откр.,Макс.,Мин.,Цена,Объём", "%F"),
        ("cp1254", "Tarih,Açılış,Yüksek,Düşük,Kapanış,Hacim", "%F"),  # noqa: RUF001
        ("cp874", "วันที่,ราคาเปิด,ราคาสูงสุด,ราคาต่ำสุด,ราคาปิด,ปริมาณ", "%F"),
        ("utf-8", "Ngày,Giá mở cửa,Giá cao nhất,Giá thấp nhất,Giá đóng cửa,Khối lượng", "%F"),
        ("utf-8", "Tanggal,Pembukaan,Tertinggi,Terendah,Terakhir,Vol.", "%F"),
    ],
)
def test_national_headers_are_read_in_their_own_encodings(tmp_path, encoding, header, date):
    text = table(header, ([bar.at(date), *bar.ohlcv] for bar in DAYS))
    assert rows_of(load(saved(tmp_path, text.encode(encoding)))) == expected(DAYS)


def test_huge_whole_prices_are_doubted_except_in_a_small_currency(tmp_path):
    text = table(HEADER, ([bar.iso, *(round(price * 10_000) for price in bar.ohlc), bar.v] for bar in HOURS))
    assert warned(load(saved(tmp_path, text)), "price_scale = 0.0001")
    assert (
        load(saved(tmp_path, text), price_scale=1).warnings == load(saved(tmp_path, text, "BTC-KRW.csv")).warnings == []
    )
    assert [row[5] for row in rows_of(load(saved(tmp_path, text), price_scale=0.0001))] == [bar.c for bar in HOURS]


@pytest.fixture
def rates(tmp_path):
    def read(column, *rows):
        text = table(f"time,rate,{column}", ([HOURS[8 * n].iso, *row] for n, row in enumerate(rows)))
        return [
            one.rate for one in load(saved(tmp_path, plain_csv()), funding=saved(tmp_path, text, "funding.csv")).funding
        ]

    return read


def test_a_column_for_the_side_that_pays_gives_rates_their_signs(rates):
    assert rates("direction", (1e-4, "long"), (2e-4, "SHORT"), (0, "")) == [1e-4, -2e-4, 0]
    assert rates("payer", (1e-4, "longs pay shorts"), (2e-4, "shorts pay longs")) == [1e-4, -2e-4]
    assert rates("receiver", (1e-4, "long"), (2e-4, "short")) == [-1e-4, 2e-4]
    assert rates("direction", (1e-4, "long"), (-2e-4, "short")) == [1e-4, -2e-4]
    with pytest.raises(InputError, match="line 3: 'up' is neither long nor short"):
        rates("direction", (1e-4, "long"), (2e-4, "up"))


@pytest.mark.parametrize(
    ("symbol", "tag", "calendar", "meets"),
    [
        ("BRK-B", "BRK.B", "XNYS", True),
        ("BRK.B", "brk/b", "XNYS", True),
        ("AAPL", "NASDAQ:AAPL", "XNYS", True),
        ("AAPL", "AAPL.US", "XNYS", True),
        ("VOD.L", "VOD", "XLON", True),
        ("BTCUSDT", "CRYPTO:BTC", "24/7", True),
        ("BTC", "BTC-USD", "24/7", True),
        ("T", "T.TO", "XNYS", False),
        ("BF-A", "BF.B", "XNYS", False),
    ],
)
def test_news_meets_a_symbol_however_it_spells_it(tmp_path, symbol, tag, calendar, meets):
    news = saved(tmp_path, f"time,title,tickers\n{DAYS[0].iso},Up,{tag}\n", "news.csv")
    market = load({symbol: saved(tmp_path, plain_csv(DAYS[:4]))}, news=news, calendar=calendar)
    assert market.news[0].symbols == ((tag, symbol) if meets else (tag,))
    assert warned(market, "is a symbol of the run") != meets


@pytest.mark.parametrize("header", ["when,outlet_name,about,story", "date,source,ticker,story"])
def test_long_text_under_an_unknown_name_is_not_split_at_its_spaces(tmp_path, header):
    story = "Shares open 3 percent higher and close at 120 as the price of time runs low"
    news = saved(tmp_path, table(header, ([bar.at("%F %T"), "Wire", "BTC", story] for bar in HOURS[:3])), "news.csv")
    columns = {"time": "when"} if "when" in header else {}
    market = load({"BTC": saved(tmp_path, plain_csv())}, news=news, columns=columns)
    assert [headline.title for headline in market.news] == [story] * 3 and warned(market, "read from 'story'")

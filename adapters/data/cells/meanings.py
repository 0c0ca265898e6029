"""What a column's name means, whoever wrote it."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

PRICES = ("open", "high", "low", "close")

# Names are compared without case, accents, spaces or punctuation. Earlier names win over later ones.
_NAMES = {
    "time": "timeperiodstart opentime candledatetimeutc timeopen opentimestamp opendate starttime timestart "
    "startedat startat start periodstart windowstart bartime begin beginsat fundingtime fundingtimestamp "
    "fundingratetimestamp fundingdatetime timepoint settlementtime settletime calctime publishedat published "
    "publishedon publishedtime timepublished publishtime publisheddate publishdate publicationtime "
    "publicationdate datepublished pubdate providerpublishtime exdate exdividenddate exeffdate splitdate "
    "executiondate effectivedate effectiveat unix unixtime unixtimestamp epoch tsevent timestamp ts datetime dt "
    "createdat createdtime created postedat seendate time t localtime "
    "zeitstempel zeit uhrzeit heure hora ora tijd 时间 время "
    "transacttime 時間 時刻 日時 시간 일시 saat waktu "
    "date dates tradedate traddt date1 tradingday day datum fecha data dato 日期 日付 дата dtyyyymmdd "
    "交易日期 交易日 交易时间 年月日 取引日 날짜 일자 기준일자 거래일 "
    "tarih tanggal ngay ngaygiaodich วันที่ التاريخ تاریخ datapregao",
    "close_time": "timeperiodend closetime timeclose closetimestamp closedate endtime timeend endat end periodend "
    "periodending weekending weekended monthending monthended monthend",
    "open": "open openprice priceopen opening openingprice opnpric o first eroffnung eroffnungskurs erster "
    "ouverture ouv otwarcie apertura abertura 开盘 开盘价 始値 открытие откр "
    "開盤 開盤價 開市 開市價 今开 今开盘 寄付 시가 ценаоткрытия "
    "acilis pembukaan mocua giamocua ราคาเปิด เปิด الافتتاح افتتاح",
    "high": "high highprice pricehigh hghpric highest highestprice h max maximum hoch hochst hochstkurs "
    "tageshoch haut plushaut maximo maxima massimo hoog najwyzszy 最高 最高价 高値 максимум макс "
    "最高價 고가 yuksek enyuksek tertinggi caonhat giacaonhat ราคาสูงสุด สูงสุด الأعلى أعلى",
    "low": "low lowprice pricelow lwpric lowest lowestprice l min minimum tief tiefst tiefstkurs tagestief bas "
    "plusbas minimo minima laag najnizszy 最低 最低价 安値 минимум мин "
    "最低價 저가 dusuk endusuk terendah thapnhat giathapnhat ราคาต่ำสุด ต่ำสุด الأدنى أدنى",
    "close": "close closeprice priceclose closing closingprice clspric closelast c last lastprice schluss "
    "schlusskurs zuletzt letzter cloture dernier cierre ultimo fechamento chiusura slot zamkniecie 收盘 收盘价 終値 "
    "закрытие 收盤 收盤價 收市 收市價 今收盘 引値 종가 ценазакрытия kapanis simdi penutupan terakhir dongcua "
    "giadongcua lancuoi ราคาปิด ปิด ล่าสุด الإغلاق إغلاق 현재가 最新价 цена price tradeprice px p",
    "volume": "volume basevolume volumebase baseassetvolume basetokenvolume realvolume vol v volumefrom "
    "volumetraded totalvolume tottrdqty totaltradedquantity ttltrdqnty ttltradgvol noofshares "
    "candleacctradevolume sharestraded volumen wolumen stuck volumi 成交量 出来高 объем "
    "成交股數 成交股数 成交數量 成交数量 交易量 売買高 거래량 "
    "hacim hac khoiluong klgd kl ปริมาณ الحجم quantidade tickvolume tickvol qty "
    "quantity quotevolume",
    "adj_close": "adjclose adjustedclose closeadj 終値調整値 調整後終値 수정종가",
    "prev_close": "preclose prevclose previousclose prvsclsgpric prevcloseprice "
    "前收盘 前收盘价 昨收 昨收价 昨收盘 前日終値 전일종가",
    "adj_factor": "adjfactor adjustfactor 复权因子",
    "symbol": "symbol ticker tckrsymb pair instrument instid instrumentname tradingpair coin contract sym s "
    "market code tscode contracts productid asset stock symbole simbolo "
    "股票代码 证券代码 代码 證券代號 股票代號 銘柄コード コード 종목코드 티커 тикер secid sembol",
    "rate": "realizedrate relativefundingrate fundingrate lastfundingrate funding rate r",
    "title": "title headline headlines newstitle articletitle titel titre titulo "
    "标题 標題 見出し タイトル 제목 заголовок news text",
    "source": "source sourcename publisher provider site outlet domain quelle",
    "tickers": "tickers symbols currencies coins relatedtickers tickersentiment related instruments stocks assets",
    "summary": "summary description teaser snippet abstract body content",
    "split": "stocksplits stocksplit split splits splitratio splitfactor splitcoefficient ratio",
    "new_shares": "splitto numerator tofactor newrate",
    "old_shares": "splitfrom denominator forfactor fromfactor oldrate",
    "dividend": "dividends dividend divcash dividendamount dividendpershare cashdividend cashamount exdividend",
    "capital_gain": "capitalgains capitalgain",
    "direction": "direction payer paidby payingside side receiver paidto",
    "action": "action type event kind",
    "value": "value amount",
    "interval": "interval timeframe i resolution granularity datagranularity",
    "finished": "complete confirm confirmed isclosed",
}
MEANINGS = tuple(_NAMES)

_NUMBERING = re.compile(r"^\d+[a-z]?[.:]\s+")
_BRACKETS = re.compile(r"[(\uff08].*?[)\uff09]|\[.*?\]")
_UNIT = re.compile(r"^(utc|gmt)|(utc|gmt|est|et|iso|unix|ms|us|ns|sec|seconds|usdt?|eur|pct|percent|bps|fraction|\dh)$")
_QUOTE_VOLUME = re.compile(r"(usd[tc]?|eur|quote|to|ccy|currency)$")
_AFFIXED = re.compile(r"(.*)(open|high|low|close|last|volume)(.*)")
_FACTS = {
    "timezone": "timezone",
    "tz": "timezone",
}
_FACTS |= {"exchangetimezone": "exchange_timezone"}


def plain_name(name: str) -> str:
    letters = unicodedata.normalize("NFKD", _NUMBERING.sub("", name.strip()[:200]).casefold())
    return "".join(filter(str.isalnum, letters)).replace("\u0131", "i").replace("\u0111", "d")


_RANKED = {
    plain_name(name): (meaning, rank) for meaning, names in _NAMES.items() for rank, name in enumerate(names.split())
}


@lru_cache(maxsize=4096)
def meaning_of(name: str) -> tuple[str, int] | None:
    """A name's meaning and its rank among that meaning's names, lowest first."""
    if name == "T":  # beside "t", exchanges mean the close time by it
        return "time", 500
    plain = plain_name(name)
    if plain in _RANKED:
        return _RANKED[plain]
    if "%" in name and not re.search(r"rate|funding", plain):
        return None
    bare = plain_name(_BRACKETS.sub("", name[:200]))
    for form in (bare, _UNIT.sub("", bare)):
        if len(form) > 1 and form in _RANKED:
            meaning, rank = _RANKED[form]
            return meaning, rank + (300 if meaning == "volume" and _QUOTE_VOLUME.search(plain) else 0)
    if re.fullmatch(r"volume[ _(]+(?!ma\b|sma\b|ema\b|avg\b)[a-z0-9]{2,6}\)?", name.strip().casefold()):
        return "volume", 300 if _QUOTE_VOLUME.search(plain) else 200
    if re.fullmatch(r"(etc|america|europe|asia|australia)/\w+|utc|gmt", name.strip().casefold()):
        return "time", 400
    return None


def meanings_in(names: Iterable[str]) -> set[str]:
    return {found[0] for name in names if (found := meaning_of(name))}


def affixed_bars(names: Sequence[str]) -> dict[str, int]:
    """AAPL.Open, PX_OPEN or BidOpen and their fellows, when only one such set has all four prices."""
    sets: dict[str, dict[str, int]] = {}
    for index, name in enumerate(names):
        if match := _AFFIXED.fullmatch(plain_name(name)):
            sets.setdefault(f"{match[1]}*{match[3]}", {})[match[2].replace("last", "close")] = index
    whole = [found for found in sets.values() if found.keys() >= set(PRICES)]
    return whole[0] if len(whole) == 1 else {}


def fact_of(key: str) -> str | None:
    """What a key in a title row or a JSON envelope says about the whole table."""
    plain = plain_name(key)
    if plain in ("symbol", "ticker", "pair", "instrument", "instid", "coin"):
        return "symbol"
    found = meaning_of(key)
    return "interval" if found and found[0] == "interval" else _FACTS.get(plain)

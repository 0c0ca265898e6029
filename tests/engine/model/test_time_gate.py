"""On real bars and headlines, checked against the files and not against the engine's own view of them."""

import json
import re

import pandas as pd

from backtape.adapters.model.scripts import calls_each, results_of, step_of
from support.shared_data import DATA, needs_real_data
from support.skills import HOLD, run_skill

FOLDER = DATA / "perp" / "csv_2025-10"
SYMBOLS = ("BTC", "ETH", "SOL")
TIME = re.compile(r"20\d\d-\d\d-\d\dT[\d:.]+Z")
GREEDY = calls_each(
    *(("get_bars", {"symbol": symbol, "count": 30}) for symbol in SYMBOLS),
    *(("get_bars", {"symbol": "BTC", "count": 5, "interval": interval}) for interval in ("4h", "1d")),
    ("search_news", {"count": 100, "within": "30d"}),
    ("search_news", {"query": "liquidation", "count": 100}),
    ("get_funding", {"symbol": "SOL", "count": 500}),
)


def file_bars(symbol):
    table = pd.read_csv(FOLDER / f"{symbol}USDT-5m.csv")
    closed = pd.to_datetime(table.iloc[:, 0], unit="ms", utc=True) + pd.Timedelta(minutes=5)
    return table.set_index(closed)[["open", "high", "low", "close"]]


@needs_real_data
def test_no_request_holds_a_bar_or_a_headline_from_after_its_tick():
    market = {
        "bars": {symbol: FOLDER / f"{symbol}USDT-5m.csv" for symbol in SYMBOLS},
        "funding": {symbol: FOLDER / f"{symbol}USDT-funding.csv" for symbol in SYMBOLS},
        "news": FOLDER / "news.csv",
        "interval": "5m",
    }
    agent = {"skill": {"name": "greedy", "strategy": "Read all that you can."}, "every": "19h"}
    ran = run_skill(lambda request: HOLD if step_of(request) else GREEDY, market=market, agent=agent)
    news = pd.read_csv(FOLDER / "news.csv", parse_dates=["published_at"])
    known_at = news.groupby(news.title.str.split().str.join(" ")).published_at.min() + pd.Timedelta(seconds=60)
    tables, titles = {symbol: file_bars(symbol) for symbol in SYMBOLS}, set()
    ticks = [pd.Timestamp(call.at, unit="ms", tz="UTC") for call in ran.of("model_call")]
    assert len(ticks) > 70
    for tick, request in zip(ticks, ran.requests, strict=True):
        assert pd.to_datetime(TIME.findall(json.dumps(request)), format="ISO8601").max() == tick
        if not (told := results_of(request)):
            continue
        quoted = request["messages"][1]["content"].partition("<news>\n")[2].splitlines()[:-1]
        shown = [*map(json.loads, quoted), *told[5]["headlines"], *told[6]["headlines"]]
        titles |= (now_shown := {" ".join(headline["title"].split()) for headline in shown})
        assert (known_at[sorted(now_shown)] <= tick).all()
        for symbol, given in zip(SYMBOLS, told, strict=False):
            assert [row[1:5] for row in given["bars"]] == tables[symbol][:tick].tail(30).to_numpy().tolist()
        for length, given in (("4h", told[3]), ("1d", told[4])):
            for closed, _, high, _, close, _ in given["bars"]:
                parts = tables["BTC"][pd.Timestamp(closed) - pd.Timedelta(length.replace("d", "D")) : closed][1:]
                assert high >= parts.high.max() and close == parts.close.iloc[-1]
    assert len(titles) > 800

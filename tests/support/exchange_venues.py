"""More exchanges on loopback, each paging its history in its own way. All list one perpetual or market, of BTC."""

from backtape.events.times import DAY_MS, HOUR_MS, duration_ms, to_ms
from support.exchange_stand_in import StandIn, marked

CONTRACT_SIZE = 0.0001
_LENGTHS = {"5": "5m", "D": "1d", "1Dutc": "1d", "Min5": "5m", "Day1": "1d", "5min": "5m", "1day": "1d"}
_LENGTHS |= {"FIVE_MINUTE": "5m", "ONE_DAY": "1d"}


class Venue(StandIn):
    """Lists its market at `listed_at`, and pays every 8 hours, or every hour during `hourly`."""

    def __init__(self, now):
        super().__init__(now)
        self.listed_at, self.hourly = to_ms("2020-01-01"), range(0)

    def answer(self, request, now):
        path = request["what"]
        route = max((ending for ending in self.routes if path.endswith(ending)), key=len, default=None)
        return self.wrap(self.routes[route](self, request) if route else [], path)

    def wrap(self, content, path):
        return content

    def payments(self, since=0, until=None):
        """Newest first."""
        hours = range(min(until or self.now, self.now) // HOUR_MS * HOUR_MS, max(since, self.listed_at) - 1, -HOUR_MS)
        return [(at, f"{self.rate(at):.8f}") for at in hours if at in self.hourly or at % (8 * HOUR_MS) == 0]

    def bars(self, length, since, until, is_mark=False):
        """Oldest first, as [open time, open, high, low, close, volume]."""
        length = _LENGTHS.get(length, length)
        listed = self.listed_at - duration_ms(length) + 1
        rows = self._candles("BTC", length, max(int(since), listed), int(until), self.now)
        return [[at, *(marked(values[:4]) if is_mark else values[:4]), values[4]] for at, _, *values in rows]


def _contracts(volume):
    return round(float(volume) / CONTRACT_SIZE)


def _page(rows, size, number):
    return rows[(int(number) - 1) * int(size) :][: int(size)]


class Bybit(Venue):
    """Funding is the last 200 rows up to `endTime`."""

    def wrap(self, content, path):
        return {"retCode": 0, "result": {"category": "linear", "list": content}}

    def listing(self, asked):
        own = {"symbol": "BTCUSDT", "contractType": "LinearPerpetual", "status": "Trading", "baseCoin": "BTC"}
        own |= {"quoteCoin": "USDT", "settleCoin": "USDT", "fundingInterval": 480, "deliveryTime": "0"}
        return [own] if asked["category"] == "linear" and "status" not in asked else []

    def klines(self, asked):
        until = int(asked["start"]) + int(asked["limit"]) * duration_ms(_LENGTHS[asked["interval"]]) - 1
        is_mark = "mark-" in asked["what"]
        return [row[: 5 if is_mark else 6] for row in self.bars(asked["interval"], asked["start"], until, is_mark)][
            ::-1
        ]

    def funding(self, asked):
        paid = self.payments(int(asked["startTime"]), int(asked["endTime"]))[: min(int(asked["limit"]), 200)]
        return [{"symbol": "BTCUSDT", "fundingRate": text, "fundingRateTimestamp": str(at)} for at, text in paid]

    routes = {"instruments-info": listing, "kline": klines, "funding/history": funding}  # noqa: RUF012


class Bitget(Venue):
    """Bars are the last `limit` of a window of at most 90 days. Funding goes by page number."""

    def wrap(self, content, path):
        return {"code": "00000", "data": content}

    def listing(self, asked):
        own = {"symbol": "BTCUSDT", "baseCoin": "BTC", "quoteCoin": "USDT", "supportMarginCoins": ["USDT"]}
        own |= {"symbolType": "perpetual", "symbolStatus": "normal", "pricePlace": "1", "priceEndStep": "1"}
        return [own | {"volumePlace": "3", "sizeMultiplier": "0.001"}] if asked["productType"] == "USDT-FUTURES" else []

    def candles(self, asked):
        until, is_mark = int(asked["endTime"]), "mark-" in asked["what"] or asked.get("kLineType") == "mark"
        since = max(int(asked["startTime"]), until - 90 * DAY_MS)
        return self.bars(asked["granularity"], since, until, is_mark)[-int(asked["limit"]) :]

    def funding(self, asked):
        paid = _page(self.payments(), min(int(asked.get("pageSize", 20)), 100), asked.get("pageNo", 1))
        return [{"symbol": "BTCUSDT", "fundingRate": text, "fundingTime": str(at)} for at, text in paid]

    routes = {"contracts": listing, "candles": candles, "history-fund-rate": funding}  # noqa: RUF012


class Mexc(Venue):
    """Volume is in contracts, and funding goes by page number."""

    def wrap(self, content, path):
        return {"symbols": []} if path.endswith("exchangeInfo") else {"success": True, "code": 0, "data": content}

    def listing(self, asked):
        own = {"symbol": "BTC_USDT", "baseCoin": "BTC", "quoteCoin": "USDT", "settleCoin": "USDT", "state": 0}
        return [own | {"contractSize": CONTRACT_SIZE}]

    def klines(self, asked):
        rows = self.bars(asked["interval"], int(asked["start"]) * 1_000, self.now, "fair" in asked["what"])[:2_000]
        rows = [[at // 1_000, *prices, _contracts(volume)] for at, *prices, volume in rows]
        return {key: [row[n] for row in rows] for n, key in enumerate(["time", "open", "high", "low", "close", "vol"])}

    def funding(self, asked):
        paid = _page(self.payments(), asked.get("page_size", 20), asked.get("page_num", 1))
        return {"resultList": [{"symbol": "BTC_USDT", "fundingRate": text, "settleTime": at} for at, text in paid]}

    routes = {"detail": listing, "BTC_USDT": klines, "funding_rate/history": funding}  # noqa: RUF012


class Gate(Venue):
    """Refuses bars more than 10,000 back. Volume is in contracts, and funding is 100 rows unless more are asked for."""

    def __init__(self, now):
        super().__init__(now)
        self.trouble = self.too_old

    def too_old(self, asked):
        if "interval" in asked and int(asked["from"]) * 1_000 < self.now - 10_000 * duration_ms(asked["interval"]):
            return 400, {}, '{"label": "INVALID_PARAM_VALUE", "message": "Candlestick too long ago."}'
        return None

    def listing(self, asked):
        own = {"name": "BTC_USDT", "type": "direct", "quanto_multiplier": str(CONTRACT_SIZE), "mark_price": "60000"}
        return [own | {"order_price_deviate": "0.5", "status": "trading"}]

    def candles(self, asked):
        is_mark = asked["contract"].startswith("mark_")
        rows = self.bars(asked["interval"], int(asked["from"]) * 1_000, int(asked["to"]) * 1_000, is_mark)
        return [dict(zip("ohlc", own, strict=True), t=at // 1_000, v=_contracts(volume)) for at, *own, volume in rows]

    def funding(self, asked):
        paid = self.payments(int(asked.get("from", 0)) * 1_000, int(asked.get("to", 0)) * 1_000)
        return [{"t": at // 1_000, "r": text} for at, text in paid[: int(asked.get("limit", 100))]]

    routes = {"usdt/contracts": listing, "candlesticks": candles, "funding_rate": funding}  # noqa: RUF012


class Coinbase(Venue):
    """States no listing date, and answers for one window of 300 bars."""

    def wrap(self, content, path):
        return content or {"data": []}

    def listing(self, asked):
        own = {"product_id": "BTC-USD", "base_currency_id": "BTC", "quote_currency_id": "USD", "product_type": "SPOT"}
        return {"products": [] if "product_type" in asked else [own | {"status": "online"}]}

    def candles(self, asked):
        rows = self.bars(asked["granularity"], int(asked["start"]) * 1_000, int(asked["end"]) * 1_000)
        keys = ["start", "open", "high", "low", "close", "volume"]
        return {"candles": [dict(zip(keys, [str(at // 1_000), *own], strict=True)) for at, *own in rows[::-1]]}

    routes = {"products": listing, "candles": candles}  # noqa: RUF012


class Htx(Venue):
    """ccxt's option for its kinds of market is a table of switches. Mark prices are only the latest."""

    def wrap(self, content, path):
        return {"status": "ok", "code": 200, "data": content}

    def spot(self, asked):
        return [{"base-currency": "btc", "quote-currency": "usdt", "state": "online"}]

    def contracts(self, asked):
        own = {"symbol": "BTC", "contract_status": 1, "contract_size": 0.001}
        if "linear" in asked["what"]:
            return [own | {"contract_code": "BTC-USDT", "business_type": "swap"}]
        return [own | {"contract_code": "BTC-USD"}]

    def klines(self, asked):
        if "mark" in asked["what"].rpartition("/")[2]:
            rows = self.bars(asked["period"], self.now - 300 * duration_ms(_LENGTHS[asked["period"]]), self.now, True)
        else:
            rows = self.bars(asked["period"], int(asked["from"]) * 1_000, int(asked["to"]) * 1_000)
        keys = ["id", "open", "high", "low", "close", "amount"]
        return [dict(zip(keys, [at // 1_000, *own], strict=True)) for at, *own in rows]

    def funding(self, asked):
        paid = self.payments(int(asked.get("start_time", 0)), int(asked.get("end_time", 0)))
        rows = paid[: int(asked.get("limit", 10))]
        return [{"contract_code": "BTC-USDT", "funding_rate": text, "funding_time": str(at)} for at, text in rows]

    routes = {"symbols": spot, "contract_info": contracts, "kline": klines, "funding_rate_history": funding}  # noqa: RUF012


VENUES = {"bybit": Bybit, "bitget": Bitget, "mexc": Mexc, "gate": Gate, "coinbase": Coinbase, "htx": Htx}

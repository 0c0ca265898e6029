"""Hyperliquid's and Binance futures' public HTTP interfaces on loopback, for the real ccxt client to talk to."""

import json
import math
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from backtape.events.times import HOUR_MS, duration_ms, to_ms

COINS = {"BTC": 60_000, "ETH": 3_000}
HOURLY_SINCE = to_ms("2023-06-08")  # Hyperliquid paid every 8 hours before
BINANCE_SHORTENED = to_ms("2025-10-02")  # when this stand-in's ETH goes from 8 hours to 4


def candle(coin, open_at, length_ms):
    """A finished bar's open, high, low, close and volume."""
    first, last = (
        round(COINS[coin] * (1 + 0.02 * math.sin(at / length_ms / 3)), 1) for at in (open_at, open_at + length_ms)
    )
    return [first, max(first, last) + 5, min(first, last) - 5, last, 10.5]


def marked(prices):
    return [str(float(price) + 1) for price in prices]


def rate(at):
    return round(0.0001 * math.cos(at / HOUR_MS), 8)


class StandIn:
    """`now` is its clock, which tests move; None is the real one."""

    def __init__(self, now=None):
        self.now = None if now is None else to_ms(now)
        self.requests = []
        self.trouble = lambda request: None  # may return (status, headers, body), or "hang up"
        self.edit = lambda coin, open_at, values: values  # None leaves the bar out
        self.page_size = None  # a shorter page than was asked for
        self.is_windowed = False  # answers for `limit` bars' time from the start only, as OKX does
        self.funding_lag_ms = 0
        self.rate = rate
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.stand_in = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def asked(self, what):
        return [request for request in self.requests if request["what"] == what]

    def answer(self, request, now):
        return getattr(self, f"_{request['what']}")(request, now)

    def _candles(self, coin, interval, since, until, now):
        """The newest is unfinished, with a volume that gives it away."""
        length = duration_ms(interval)
        for open_at in range(-(-since // length) * length, min(until, now) + 1, length):
            values = candle(coin, open_at, length)
            if open_at + length > now:
                values = [values[0]] * 4 + [0.001]
            if values := self.edit(coin, open_at, values):
                yield open_at, open_at + length - 1, *map(str, values)

    def _payments(self, since, now, is_paid):
        hours = range(since // HOUR_MS * HOUR_MS, now - self.funding_lag_ms + 1, HOUR_MS)
        stamped = ((at + at // HOUR_MS % 7 * 50, f"{self.rate(at):.8f}") for at in hours if is_paid(at))
        return ((at, text) for at, text in stamped if at >= since)

    def _spotMeta(self, request, now):
        tokens = [
            {"name": name, "szDecimals": 2, "weiDecimals": 8, "index": i} for i, name in enumerate(["USDC", "PURR"])
        ]
        return {"tokens": tokens, "universe": [{"name": "PURR/USDC", "tokens": [1, 0], "index": 0}]}

    def _spotMetaAndAssetCtxs(self, request, now):
        return [self._spotMeta(request, now), [{"midPx": "0.2"}]]

    def _perpDexs(self, request, now):
        return [None]

    def _metaAndAssetCtxs(self, request, now):
        universe = [{"name": coin, "szDecimals": 4, "maxLeverage": 40} for coin in COINS]
        return [{"universe": universe}, [{"markPx": str(price)} for price in COINS.values()]]

    def _candleSnapshot(self, request, now):
        asked = request["req"]
        oldest = now - 5_000 * duration_ms(asked["interval"]) + 1
        rows = self._candles(asked["coin"], asked["interval"], max(asked["startTime"], oldest), asked["endTime"], now)
        return [dict(zip("tTohlcv", row, strict=True), s=asked["coin"], n=1) for row in _first(self.page_size, rows)]

    def _fundingHistory(self, request, now):
        paid = self._payments(request["startTime"], now, lambda at: at >= HOURLY_SINCE or at % (8 * HOUR_MS) == 0)
        return [{"coin": request["coin"], "fundingRate": text, "time": at} for at, text in _first(500, paid)]

    def _exchangeInfo(self, request, now):
        fixed = {"contractType": "PERPETUAL", "status": "TRADING", "quoteAsset": "USDT", "marginAsset": "USDT"}
        return {"symbols": [fixed | {"symbol": f"{coin}USDT", "baseAsset": coin, "filters": []} for coin in COINS]}

    def _klines(self, request, now):
        since, limit, interval = int(request["startTime"]), int(request["limit"]), request["interval"]
        until = since + limit * duration_ms(interval) - 1 if self.is_windowed else now
        rows = _first(self.page_size or limit, self._candles(request["symbol"][:-4], interval, since, until, now))
        return [[open_at, *values, close_at, "0", 1, "0", "0", "0"] for open_at, close_at, *values in rows]

    def _markPriceKlines(self, request, now):
        return [[row[0], *marked(row[1:5]), "0", *row[6:]] for row in self._klines(request, now)]

    def _fundingRate(self, request, now):
        def is_paid(at):
            return at % ((4 if request["symbol"] == "ETHUSDT" and at >= BINANCE_SHORTENED else 8) * HOUR_MS) == 0

        paid = _first(int(request.get("limit", 100)), self._payments(int(request["startTime"]), now, is_paid))
        return [{"symbol": request["symbol"], "fundingTime": at, "fundingRate": text} for at, text in paid]


def _first(count, rows):
    return list(rows) if count is None else [row for _, row in zip(range(count), rows, strict=False)]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        parts = urlsplit(self.path)
        self._serve(dict(parse_qsl(parts.query), what=parts.path.removeprefix("/fapi/v1/")))

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._serve(request | {"what": request["type"]})

    def _serve(self, request):
        stand_in = self.server.stand_in
        stand_in.requests.append(request)
        trouble = stand_in.trouble(request)
        if trouble == "hang up":
            return
        now = stand_in.now or int(time.time() * 1000)
        status, headers, body = trouble or (200, {}, json.dumps(stand_in.answer(request, now)))
        self.send_response_only(status)
        usual = {"Date": formatdate(now / 1000, usegmt=True), "Content-Type": "application/json"}
        for name, value in (usual | {"Content-Length": len(body)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass

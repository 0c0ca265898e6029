"""One exchange's ccxt client: where its requests go, how failures are retried, and what time it is there."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import urlsplit

from backtape.adapters.exchanges.markets import Market, find_market, market_types
from backtape.adapters.exchanges.quirks import quirks_of
from backtape.adapters.extras import require
from backtape.adapters.logs import get_logger
from backtape.adapters.processes import now_ms
from backtape.events.errors import BacktapeError, InputError, did_you_mean
from backtape.events.spec import MarketKind
from backtape.events.times import SECOND_MS, duration_ms, to_ms

T = TypeVar("T")

FIRST_PAUSE_S = 0.5
_LONGEST_PAUSE_S = 30.0
_LONGEST_BAN_S = 3_600.0
_TRIES = 8  # about a minute
_FIRST_CONTACT_TRIES = 3  # an exchange that was never reached is more likely blocked than restarting
_UNREAD = "ccxt could not read its reply"
_REGION_BLOCKED = ("451", "403")


class ExchangeError(BacktapeError):
    """The exchange is unreachable, or it refused a request."""


class Exchange:
    def __init__(self, name: str, url: str | None, never_gives_up: bool) -> None:
        self._ccxt = ccxt = require("ccxt.async_support", "exchanges", "Reading from an exchange")
        if name not in ccxt.exchanges:
            raise InputError(f"{name!r} is not an exchange that ccxt knows. {did_you_mean(name, ccxt.exchanges)}")
        self.name, self.quirks = name, quirks_of(name)
        self.answered_as_of = 0  # the latest answer holds all that had happened by this time
        self._url = None if url is None else _checked_url(url)
        self._never_gives_up = never_gives_up
        self.client: Any = getattr(ccxt, name)(
            {"enableRateLimit": True, "aiohttp_trust_env": url is None, "timeout_on_exit": 0}
        )
        # Every request passes through `fetch`, whichever of its many hosts an exchange takes the address from.
        self._send, self.client.fetch = self.client.fetch, self._fetch

    def timeframe(self, interval_ms: int) -> str:
        """ccxt's name for bars of this length."""
        offered = {}
        for name in self.client.timeframes or () if self.client.has.get("fetchOHLCV") else ():
            with suppress(InputError):  # months differ in length
                offered[duration_ms(name)] = name
        if interval_ms not in offered:
            choices = f"Choose from: {', '.join(offered.values())}." if offered else "Choose another exchange."
            raise InputError(f"{self.name} has no bars of that length. {choices}")
        return str(offered[interval_ms])

    async def markets(self, symbols: Sequence[str], kind: MarketKind | None) -> dict[str, Market]:
        listing = self.client.options.get("fetchMarkets")
        if isinstance(listing, dict) and listing.get("types"):
            offered = listing["types"]
            wanted = market_types(list(offered), symbols, kind)
            is_switches = isinstance(offered, dict)
            listing["types"] = {name: name in wanted and offered[name] for name in offered} if is_switches else wanted
        listed = await self.ask(self.client.load_markets)
        return {symbol: find_market(self.name, listed, symbol, kind) for symbol in symbols}

    async def ask(self, request: Callable[[], Awaitable[T]]) -> T:
        """Repeats `request` through outages and rate limits."""
        pause_s, tries = FIRST_PAUSE_S, 0
        while True:
            tries += 1
            self.client.last_response_headers = None
            try:
                return await request()
            except self._ccxt.BaseError as error:
                cause = " ".join(str(error).split())[:300]
                # ccxt reports a reply that broke off half-way as a plain refusal, with the transport's error as cause.
                if not (isinstance(error, self._ccxt.OperationFailed) or error.__cause__):
                    raise ExchangeError(f"{self.name} refused a request: {cause}") from None
                if error.__cause__:
                    cause = f"{cause} ({str(error.__cause__)[:200] or 'no answer in time'})"
            except (LookupError, TypeError, ValueError, AttributeError) as error:
                cause = f"{_UNREAD} ({type(error).__name__}: {str(error)[:200]})"
            if not self._never_gives_up and tries >= (_TRIES if self.answered_as_of else _FIRST_CONTACT_TRIES):
                raise self._unreachable(cause)
            wait_s = max(pause_s, self._asked_to_wait_s())
            get_logger().warning("exchange_request_failed", exchange=self.name, error=cause, retry_in_s=wait_s)
            await asyncio.sleep(wait_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    async def _fetch(self, url: str, *arguments: Any, **keywords: Any) -> Any:
        sent_at = now_ms()
        answer = await self._send(self._routed(url), *arguments, **keywords)
        if not isinstance(answer, dict | list):  # a maintenance page would otherwise read as "no more bars"
            raise self._ccxt.BadResponse(f"{self.name} answered with something other than JSON")
        # A local clock that runs ahead would pass an unfinished bar as closed, so the exchange's has a say too.
        dated_at = _http_time(self._header("date"))
        self.answered_as_of = sent_at if dated_at is None else min(sent_at, dated_at - (now_ms() - sent_at))
        return answer

    def _routed(self, url: str) -> str:
        if self._url is None:
            return url
        parts = urlsplit(url)
        return f"{self._url}{parts.path}{'?' if parts.query else ''}{parts.query}"

    def _header(self, name: str) -> str:
        headers = self.client.last_response_headers or {}
        return next((str(value) for key, value in headers.items() if key.lower() == name), "")

    def _asked_to_wait_s(self) -> float:
        text = self._header("retry-after").strip()
        wait_s = int(text[:9]) if text.isdecimal() else ((_http_time(text) or 0) - now_ms()) / SECOND_MS
        return min(wait_s, _LONGEST_BAN_S)

    def _unreachable(self, cause: str) -> ExchangeError:
        is_blocked = any(f" {status} " in cause for status in _REGION_BLOCKED)
        remedy = "It may not serve your region." if is_blocked else "Check the network and try again."
        if cause.startswith(_UNREAD):
            remedy = "The exchange may have changed its interface: upgrade ccxt."
        return ExchangeError(f"Cannot get data from {self.name}: {cause}. {remedy}")


@asynccontextmanager
async def open_exchange(name: str, url: str | None = None, never_gives_up: bool = False) -> AsyncIterator[Exchange]:
    exchange = Exchange(name, url, never_gives_up)
    try:
        yield exchange
    finally:
        await exchange.client.close()


def _checked_url(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url)
        is_plain = not ("@" in parts.netloc or parts.query or parts.fragment) and url.isascii() and " " not in url
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and is_plain:
            return url.rstrip("/")
    raise InputError("The exchange's url is not usable. Write it like http://127.0.0.1:8080, without credentials.")


def _http_time(text: str) -> int | None:
    try:
        return to_ms(parsedate_to_datetime(text))
    except (ValueError, OverflowError):
        return None

"""Fixtures for tests that use the real ccxt client."""

from urllib.parse import urlsplit

import pytest

from backtape.adapters.exchanges import client
from support.exchange_stand_in import StandIn


@pytest.fixture
def sent_urls(monkeypatch):
    """Every URL that ccxt asks for. One that is not on loopback fails the test before anything is sent."""
    from ccxt.async_support.base.exchange import BaseExchange

    urls, send = [], BaseExchange.fetch

    async def guarded(self, url, *arguments, **keywords):
        urls.append(url)
        if urlsplit(url).hostname != "127.0.0.1":
            pytest.fail(f"ccxt was about to ask {url}")
        return await send(self, url, *arguments, **keywords)

    monkeypatch.setattr(BaseExchange, "fetch", guarded)
    return urls


@pytest.fixture
def throttled(monkeypatch):
    """The cost of each request that ccxt's rate limiter was asked to admit. It admits them at once."""
    from ccxt.async_support.base.exchange import BaseExchange

    costs = []

    async def admit(self, cost=None):
        costs.append(cost)

    monkeypatch.setattr(BaseExchange, "throttle", admit)
    return costs


@pytest.fixture
def venue(sent_urls, throttled, monkeypatch):
    monkeypatch.setattr(client, "FIRST_PAUSE_S", 0.001)
    with StandIn("2025-10-10T12:02:30Z") as stand_in:
        yield stand_in

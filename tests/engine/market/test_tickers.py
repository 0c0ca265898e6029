import pytest

from backtape.engine.market.tickers import tags_of


@pytest.mark.parametrize("symbol", ["BTCUSDT", "btc-usd", "BTC/USDT:USDT", "BTC-PERP", "BTC_EUR"])
def test_news_on_a_coin_reaches_its_pairs(symbol):
    assert tags_of(symbol, True) == (symbol.upper(), "BTC")


@pytest.mark.parametrize("symbol", ["T-PA", "T-PR-A", "T/B", "T-WT"])
def test_news_on_a_ticker_does_not_reach_its_other_classes_of_shares(symbol):
    assert tags_of(symbol, True) == (symbol,)
    assert "T" in tags_of(symbol, False)

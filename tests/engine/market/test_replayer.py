import pytest

from backtape.engine.market.columns import MarketData
from backtape.engine.market.replayer import Replayer
from backtape.engine.market.segment import Segment
from backtape.events.codec import decode_ticks, encode_ticks
from backtape.events.errors import InputError
from backtape.events.ticks import CorporateAction, Headline
from support.harness import hour, rate, table


def segments(data, **settings):
    replayer = Replayer(data, **settings)
    return [replayer.segment(index) for index in range(len(replayer))]


def ticks(data, **settings):
    return [tick for segment in segments(data, **settings) for tick in segment.ticks]


def test_only_bars_that_lie_wholly_in_the_range_are_traded():
    data = MarketData({"A": table([1] * 6)})
    assert [tick.at for tick in ticks(data, start_at=hour(0.5), end_at=hour(4.5))] == [hour(2), hour(3), hour(4)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"start_at": hour(9)}, "the data runs from 2025-01-06T00:00:00Z to 2025-01-06T03:00:00Z"),
        ({"start_at": hour(0.5), "end_at": hour(1.5)}, "The date range is empty"),
        ({"warmup": 3}, "market.warmup is 3, which leaves no bar to trade"),
    ],
)
def test_an_empty_range_is_explained(settings, message):
    with pytest.raises(InputError, match=message):
        Replayer(MarketData({"A": table([1] * 3)}), **settings)


def test_the_order_in_which_symbols_are_given_does_not_matter():
    tables = {"B": table([1, None, 3]), "A": table([4, 5, 6])}
    assert ticks(MarketData(tables)) == ticks(MarketData(dict(reversed(tables.items()))))


@pytest.mark.parametrize("cut", range(1, 6))
def test_an_extension_brings_exactly_what_the_run_has_not_seen(cut):
    data = MarketData(
        {"A": table([1, 2, None, None, 5, 6]), "B": table([1] * 6)},
        funding=[rate(at / 2, 0.01, "A") for at in range(1, 13)],
        news=[Headline(hour(at / 2), "news") for at in range(12)],
        actions=[CorporateAction("A", hour(at), dividend=1) for at in range(1, 6)],
    )
    parts = ticks(data, end_at=hour(cut), news_delay_ms=1) + ticks(data, after=hour(cut), news_delay_ms=1)
    assert parts == ticks(data, news_delay_ms=1)


def test_segments_fit_a_message_and_decode_to_the_same_ticks_and_columns():
    prices = [1 / 3 + index for index in range(3_000)]
    news = [Headline(hour(at), "long " * 400) for at in range(1_000)]
    built = segments(MarketData({"A": table(prices), "B": table(prices, start=hour(7))}, news=news))
    assert len(built) > 2
    for segment in built:
        encoded = encode_ticks(segment.ticks)
        decoded = Segment(decode_ticks(encoded))
        assert len(encoded) < 1_000_000
        assert (decoded.ticks, decoded.eventful) == (list(segment.ticks), segment.eventful)
        for column in ("tick_at", "first_row", "close"):
            assert getattr(decoded.columns, column).tolist() == getattr(segment.columns, column).tolist()
        for column in ("high", "low", "volume"):
            assert getattr(decoded.table, column).tolist() == getattr(segment.table, column).tolist()


@pytest.mark.parametrize("symbols", ["A", "AB"])
def test_the_quick_encoding_gives_the_bytes_and_the_reference_of_the_segment(symbols):
    prices = [1e-7, 1e17, 2.0, *(1 / 3 + index for index in range(5_000))]
    news = [Headline(hour(at), "é") for at in (0, 1, 2, 700, 4_095, 4_096, 5_003)]
    bars = {symbol: table(prices, start=hour(7 * index)) for index, symbol in enumerate(symbols)}
    replayer = Replayer(MarketData(bars, news=news), warmup=5)
    assert len(replayer) > 2
    for index in range(len(replayer)):
        segment = replayer.segment(index)
        assert replayer.encoded(index) == encode_ticks(segment.ticks)
        assert replayer.ref(index, "name") == segment.ref("name", replayer.is_warmup(index))


def test_the_fingerprint_changes_with_anything_that_changes_a_segment():
    def fingerprint(a=(1, 2, 3), b=(None, 2, 3), name="B", funding=(), news=(), **settings):
        return Replayer(MarketData({"A": table(a), name: table(b)}, funding, news), **settings).fingerprint()

    changes = [
        {},
        {"a": (1, 2, 3.5)},
        {"a": (None, 2, 3), "b": (1, 2, 3)},
        {"name": "C"},
        {"warmup": 1},
        {"end_at": hour(2)},
        {"funding": [rate(2, 0.01, "A")]},
        {"funding": [rate(2, 0.02, "A")]},
        {"news": [Headline(hour(1), "news")]},
        {"news": [Headline(hour(1), "news")], "news_delay_ms": 1},
    ]
    assert len({fingerprint(**change) for change in changes}) == len(changes)
    assert fingerprint() == fingerprint(start_at=hour(-5))

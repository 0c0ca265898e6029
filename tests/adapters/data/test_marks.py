"""Mark prices beside the traded bars."""

import pytest

from backtape.events.errors import InputError
from support.data_files import DAYS, HOURS, load, plain_csv, saved, table, warned
from support.shared_data import DATA, needs_real_data

MARKS = table("time,open,high,low,close", ([bar.iso, *bar.ohlc] for bar in HOURS))


@pytest.fixture
def with_marks(tmp_path):
    bars = {symbol: saved(tmp_path, plain_csv()) for symbol in ("BTCUSDT", "ETHUSDT")}
    return lambda **marks: load(bars, mark={key: saved(tmp_path, text, f"{key}.csv") for key, text in marks.items()})


def test_marks_need_no_volume_and_meet_the_bars_of_their_symbol(with_marks):
    market = with_marks(BTC=MARKS)
    assert (list(market.marks), market.warnings) == (["BTCUSDT"], [])
    assert market.marks["BTCUSDT"].low.tolist() == [bar.low for bar in HOURS]
    assert warned(with_marks(BTC=MARKS, ETH=MARKS, SOL=MARKS), "without bars was left out")


@pytest.mark.parametrize(
    ("marks", "message"),
    [({"BTC": plain_csv(DAYS)}, "mark prices are 1d bars, and the traded prices are 1h"), ({"BTX": MARKS}, "no bars")],
)
def test_marks_of_another_length_or_symbol_are_refused(with_marks, marks, message):
    with pytest.raises(InputError, match=message):
        with_marks(**marks)


@needs_real_data
def test_freqtrades_mark_files_are_read_with_no_options():
    folder = DATA / "perp" / "freqtrade"
    market = load(folder / "*-1h-futures.feather", mark=folder / "*-1h-mark.feather")
    assert (list(market.marks), market.warnings) == (list(market.bars), [])
    assert (len(market.marks["BTC_USDT_USDT"]), market.marks["BTC_USDT_USDT"].close[0]) == (9_981, 92_424.4)

import numpy as np
import pytest

from backtape.events.errors import InputError
from backtape.events.ticks import CorporateAction, TableRow
from backtape.events.times import to_datetime
from support.harness import hour, play


def last(bars, step, **settings):
    return play(bars, step, **settings).results[-1]


@pytest.mark.parametrize("every", [None, "100h"])
def test_history_and_arrays_hold_what_the_bars_do_whether_or_not_ticks_were_skipped(every):
    prices = [100 + index % 17 for index in range(400)]
    split = CorporateAction("BTC", hour(150), split=2)

    def read(ctx):
        return ctx.bars(n=300), ctx.history(300), ctx.array("close", 300)

    played = play(prices, read, every=every, actions=[split], kind="spot", segment_bars=128)
    bars, frame, closes = played.results[-1]
    known = [price / 2 if index < 150 else price for index, price in enumerate(prices)]
    known = known[: (played.agent.asked_at[-1] - hour(0)) // 3_600_000][-300:]
    assert [bar.close for bar in bars] == frame.close.tolist() == closes.tolist() == known
    assert list(frame.index) == [bar.close_time for bar in bars]
    assert list(frame.columns) == ["open", "high", "low", "close", "volume"]


def test_arrays_and_frames_are_copies_of_the_past_alone():
    def spoil(ctx):
        closes, frame = ctx.array("close", 2), ctx.history(2)
        seen = closes.tolist(), frame.close.tolist(), closes.base, closes.flags.c_contiguous
        closes[:], frame.iloc[:] = 0, 0
        return seen

    assert play([1, 2, 3], spoil).results == [(each, each, None, True) for each in ([1], [1, 2], [2, 3])]


def test_a_panel_has_a_column_for_each_symbol_and_nan_where_one_has_no_bar():
    bars = {"A": [1, 2, 3, 4], "B": [5, 6, None, 8], "C": [9, None, None, None]}
    panel = last(bars, lambda ctx: ctx.panel("close", 3))
    np.testing.assert_array_equal(panel.to_numpy().T, [[2, 3, 4], [6, np.nan, 8], [np.nan] * 3])
    assert (list(panel.columns), panel.index[-1]) == (["A", "B", "C"], to_datetime(hour(4)))
    assert last(bars, lambda ctx: ctx.panel("high", 5, interval="2h")).B.tolist() == [6, 8]
    assert last(bars, lambda ctx: ctx.panel("close", 0)).shape == (0, 3)


def test_a_table_shows_each_row_from_when_it_was_known_and_a_revision_is_a_later_row():
    rows = [
        TableRow("eps", hour(-900), {"value": 1}, "A"),
        TableRow("eps", hour(2), {"value": 2}, "A"),
        TableRow("eps", hour(2) + 1, {"value": 3}, "A"),
        TableRow("eps", hour(4), {"value": 4}),
    ]

    def read(ctx):
        ctx.data("eps", "A")["value"] = "spoilt"
        return ctx.data("eps", "A")["value"], (ctx.data("eps", "B") or {}).get("value"), ctx.data("eps", "A", n=2)

    results = play({"A": [1] * 4, "B": [1] * 4}, read, rows=rows).results
    assert [each[:2] for each in results] == [(1, None), (2, None), (3, None), (4, 4)]
    assert results[-1][2] == [
        {"known_at": to_datetime(hour(2) + 1), "symbol": "A", "value": 3},
        {"known_at": to_datetime(hour(4)), "value": 4},
    ]


@pytest.mark.parametrize(
    ("step", "version", "message"),
    [
        (lambda ctx: ctx.data("eps"), 2, r"Add \[market\.data\.eps\]"),
        (lambda ctx: ctx.array("clse"), 2, "Did you mean .close"),
        (lambda ctx: ctx.history(), 1, r"ctx\.history needs a new run"),
    ],
)
def test_a_wrong_call_says_what_to_do(step, version, message):
    with pytest.raises(InputError, match=message):
        play([1], step, version=version)

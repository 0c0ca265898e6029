"""`every` and `interval` on the market's own clock."""

import random
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from backtape.engine.market.columns import BarTable
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS, to_datetime, to_ms
from support.harness import play, table

NEW_YORK, BERLIN = ZoneInfo("America/New_York"), ZoneInfo("Europe/Berlin")
XNYS = {"calendar": "XNYS", "kind": "spot"}


def local(text, zone=NEW_YORK):
    return to_ms(datetime.fromisoformat(text).replace(tzinfo=zone))


def shown(at, zone=NEW_YORK, form="%m-%d %H:%M"):
    return to_datetime(at).astimezone(zone).strftime(form)


def bars_over(spans):
    """Bar number `i` goes from 100 + i to 101 + i."""
    open_at, close_at = np.array(sorted(spans), dtype=np.int64).T.copy()
    opens = 100.0 + np.arange(len(spans))
    return BarTable(open_at, close_at, opens, opens + 1, opens, opens + 1, np.ones(len(spans)))


def spans(days, since, until, minutes, zone=NEW_YORK):
    found = []
    for day in days:
        start, stop = local(f"{day}T{since}", zone), local(f"{day}T{until}", zone)
        found += [(at, min(at + minutes * MINUTE_MS, stop)) for at in range(start, stop, minutes * MINUTE_MS)]
    return found


def between(edges):
    times = [to_ms(edge.to_pydatetime()) for edge in edges]
    return list(pairwise(times))


def periods(bars, period, **market):
    """When an agent with this `every` is asked, and the merged bars in the end. Each shows from its own decision."""
    played = play(bars, lambda ctx: ctx.bars(1000, interval=period), every=period, **market)
    asked, merged = played.agent.asked_at, played.results[-1]
    for at, seen in zip(asked, played.results, strict=True):
        assert seen == [bar for bar in merged if bar.close_at <= at]
    return asked, merged


def test_hours_count_from_the_open():
    bars = bars_over(spans(["2025-03-07", "2025-03-10"], "09:30", "16:00", 30))
    asked, merged = periods(bars, "2h", **XNYS)
    assert [shown(at)[6:] for at in asked] == ["11:30", "13:30", "15:30", "16:00"] * 2
    assert [(bar.close_at, bar.volume) for bar in merged] == list(zip(asked, [4, 4, 4, 1] * 2, strict=True))


@pytest.mark.parametrize("first", ["09:30", "09:00"])
def test_hourly_bars_merged_into_hours_are_the_bars_as_they_are(first):
    bars = bars_over(spans(["2025-03-06", "2025-03-07"], first, "16:00", 60))
    played = play(bars, lambda ctx: ctx.bars(1, interval="1h") == [ctx.bar()], every="1h", **XNYS)
    assert played.results == [True] * 14


def test_a_day_is_its_session_without_the_extended_hours():
    bars = bars_over(spans(["2025-03-04", "2025-03-05"], "08:00", "18:00", 30))
    asked, merged = periods(bars, "1d", **XNYS)
    assert list(map(shown, asked)) == ["03-04 16:00", "03-05 16:00"]
    assert [(bar.open, bar.close, bar.volume) for bar in merged] == [(103, 116, 13), (123, 136, 13)]


@pytest.mark.parametrize("every", ["1h", "4h", "1d", "1w"])
@pytest.mark.parametrize(
    ("day", "since", "until"), [("07", "07:05", "07:10"), ("06", "19:05", "19:10"), ("08", "12:05", "12:10")]
)
def test_a_stray_bar_moves_no_decision(every, day, since, until):
    regular = spans(["2025-03-06", "2025-03-07", "2025-03-10"], "09:30", "16:00", 5)
    with_stray = regular + spans([f"2025-03-{day}"], since, until, 5)
    assert (
        play(bars_over(with_stray), every=every, **XNYS).agent.asked_at
        == play(bars_over(regular), every=every, **XNYS).agent.asked_at
    )


def test_a_half_day_ends_early_and_a_week_ends_before_its_holiday():
    bars = bars_over(
        spans(["2025-07-02", "2025-07-07"], "09:30", "16:00", 30) + spans(["2025-07-03"], "09:30", "13:00", 30)
    )
    assert list(map(shown, periods(bars, "1w", **XNYS)[0])) == ["07-03 13:00"]
    assert list(map(shown, periods(bars, "3h", **XNYS)[0]))[3:5] == ["07-03 12:30", "07-03 13:00"]


def test_a_missing_last_bar_is_made_up_for_once_and_a_missing_session_is_not():
    regular = spans(["2025-03-03", "2025-03-04", "2025-03-06"], "09:30", "16:00", 30)
    asked, merged = periods(bars_over(regular[:12] + regular[13:]), "1d", **XNYS)
    assert list(map(shown, asked)) == ["03-04 10:00", "03-04 16:00", "03-06 16:00"]
    assert [bar.volume for bar in merged] == [12, 13, 13]


def test_an_hour_that_ends_over_lunch_ends_at_the_break():
    zone = ZoneInfo("Asia/Hong_Kong")
    bars = bars_over(
        spans(["2025-03-04"], "09:30", "12:00", 30, zone) + spans(["2025-03-04"], "13:00", "16:00", 30, zone)
    )
    asked, _ = periods(bars, "1h", calendar="XHKG")
    assert [shown(at, zone, "%H:%M") for at in asked] == ["10:30", "11:30", "12:00", "13:30", "14:30", "15:30", "16:00"]
    opening = play(bars, lambda ctx: ctx._view.opens_session(ctx.bar()), calendar="XHKG").results
    assert np.flatnonzero(opening).tolist() == [0, 5]


def test_a_session_that_crosses_midnight_is_one_day():
    zone = ZoneInfo("America/Chicago")
    bars = bars_over(between(pd.date_range("2025-03-09 17:00", "2025-03-14 17:00", freq="h", tz=zone)))
    asked, merged = periods(bars, "1d", calendar="CMES")
    assert [shown(at, zone, "%a %H") for at in asked] == ["Mon 16", "Tue 16", "Wed 16", "Thu 16", "Fri 16"]
    assert [bar.volume for bar in merged] == [23] * 5
    assert periods(bars, "1w", calendar="CMES")[0] == asked[-1:]


@pytest.mark.parametrize(
    ("period", "ends"),
    [("1mo", ["01-31", "02-29", "03-28", "04-30", "05-31", "06-28"]), ("3mo", ["03-28", "06-28"]), ("6mo", ["06-28"])],
)
def test_months_end_at_their_last_close(period, ends):
    days = [f"{day:%F}" for day in pd.bdate_range("2024-01-02", "2024-07-02")]
    holidays = {"2024-01-15", "2024-02-19", "2024-03-29", "2024-05-27", "2024-06-19"}
    asked, merged = periods(bars_over(spans(sorted({*days} - holidays), "09:30", "16:00", 390)), period, **XNYS)
    assert list(map(shown, asked)) == [f"{end} 16:00" for end in ends]
    assert [bar.close_at for bar in merged] == asked


def test_round_the_clock_a_month_that_the_data_joins_midway_is_left_out():
    asked, merged = periods(table([100] * 80, DAY_MS), "1mo")
    assert asked == [to_ms("2025-02-01"), to_ms("2025-03-01")]
    assert [(bar.open_at, bar.volume) for bar in merged] == [(asked[0], 28)]


@pytest.mark.parametrize("timezone", ["Europe/Berlin", None])
@pytest.mark.parametrize("first", ["2025-03-17", "2025-10-13"])
def test_weeks_of_local_days_cross_a_change_of_the_clocks(first, timezone):
    edges = pd.date_range(first, periods=29, freq="D", tz=BERLIN)
    asked, merged = periods(bars_over(between(edges)), "1w", timezone=timezone)
    assert [(bar.open_at, bar.close_at) for bar in merged] == between(edges[::7])
    assert [bar.close_at for bar in merged] == asked


@pytest.mark.parametrize(
    ("day", "period", "hours"),
    [
        ("2025-03-30", "1d", [23, 24]),
        ("2025-10-26", "1d", [25, 24]),
        ("2025-03-30", "6h", [5, *[6] * 7]),
        ("2025-10-26", "3h", [4, *[3] * 15]),
        ("2025-10-26", "2h", [2, 3, *[2] * 22]),
        ("2025-10-26", "1h", [1] * 49),
    ],
)
def test_a_zone_s_periods_follow_its_wall_clock(day, period, hours):
    start = local(day, BERLIN)
    asked, merged = periods(table([100] * sum(hours), start=start), period, timezone="Europe/Berlin")
    assert [(bar.close_at - bar.open_at) / HOUR_MS for bar in merged] == [bar.volume for bar in merged] == hours
    assert [bar.close_at for bar in merged] == asked


@pytest.mark.parametrize(("length_ms", "interval"), [(7 * DAY_MS, "1mo"), (HOUR_MS, "90m"), (DAY_MS, "4h")])
def test_an_interval_that_the_bars_cannot_make_is_refused(length_ms, interval):
    with pytest.raises(InputError, match="cannot be made from BTC's"):
        play(table([100] * 3, length_ms), lambda ctx: ctx.bars(1, interval=interval))


def test_the_daily_loss_limit_lasts_for_the_session_across_midnight():
    start = local("2025-03-10T17:00", ZoneInfo("America/Chicago"))
    bars = table([100, 100, 90, *[90] * 24], start=start)
    played = play(bars, {0: lambda ctx: ctx.buy(qty=100)}, calendar="CMES", risk={"daily_loss_pct": 5})
    assert played.field("halted", "until") == [start + DAY_MS]


@pytest.mark.parametrize("seed", range(6))
def test_skipping_and_warming_up_move_no_decision(seed):
    rng = random.Random(seed)
    days = [f"{day:%F}" for day in pd.bdate_range("2025-10-29", "2025-11-04")]
    bars = bars_over([span for span in spans(days, "07:00", "19:00", 5) if rng.random() < 0.8])
    market = [XNYS, {"timezone": "America/New_York"}][seed % 2] | {"every": ["3h", "1d", "1mo"][seed % 3]}

    def asked(**settings):
        return play(bars, **market, **settings).agent.asked_at

    start = int(bars.close_at[100])
    assert asked(segment_bars=150) == asked(fast_forward=False) != []
    assert asked(start=start, warmup=50) == [at for at in asked() if at > start]


@pytest.mark.parametrize("price", [0.1, 0.7, 1234.56])
def test_the_means_of_equal_closes_are_that_close(price):
    def windows(ctx):
        return {ctx.sma(3), ctx.sma(7), ctx.vwap(3), *(ctx.bollinger(3) or [None])}

    def smoothed(ctx):
        return {ctx.ema(3), ctx.ema(6), *(price + each for each in ctx.macd(3, 6, 3) or [0])}

    for every in (None, "4h"):
        assert play([3.3, 1.9, 0.23, *[price] * 9], windows, every=every).results[-1] == {price}
        assert play([price] * 12, smoothed, every=every).results[-1] == {price}


def test_daily_returns_follow_a_zone_that_is_utc_for_half_the_year():
    days = play(table([100] * 95, start=to_ms("2025-03-28")), timezone="Europe/London").report.curve.days
    assert days.last_tick.tolist() == [23, 47, 70, 94]


@pytest.mark.parametrize("period", ["90m", "1d", "1w"])
@pytest.mark.parametrize("market", [XNYS, {"timezone": "America/New_York"}])
def test_merged_bars_do_not_depend_on_when_they_are_read(market, period):
    rng, days = random.Random(1), [f"{day:%F}" for day in pd.bdate_range("2025-10-27", "2025-11-04")]
    bars = bars_over([span for span in spans(days, "00:00", "19:00", 30) if rng.random() < 0.8])

    def last_read(is_read):
        return play(bars, lambda ctx: is_read(ctx) and ctx.bars(999, interval=period), **market).results[-1]

    merged = last_read(lambda _: True)
    assert merged == last_read(lambda ctx: ctx.bar().close_at == bars.close_at[-1]) != []
    for bar in merged:
        assert bar.volume == ((bars.open_at >= bar.open_at) & (bars.close_at <= bar.close_at)).sum() or period == "1w"

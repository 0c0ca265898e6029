"""Times that are closes, or the last days of periods, and days that a calendar lacks."""

from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from backtape.events.errors import InputError
from support.data_files import (
    HEADER,
    NEW_YORK,
    SESSIONS,
    candles,
    every,
    expected,
    load,
    rows_of,
    saved,
    spans_of,
    table,
    warned,
)

FIVE = timedelta(minutes=5)


def stamped(times):
    return table(HEADER, ([time, *bar.ohlcv] for time, bar in zip(times, candles([(0, 0)] * len(times)), strict=True)))


def five_minutes(first_hour, count):
    return candles(
        span
        for day in SESSIONS[3:7]
        for span in every(FIVE, day.start.replace(hour=0, minute=0) + timedelta(hours=first_hour), count)
    )


@pytest.mark.parametrize("calendar", ["XNYS", "24/7"])
@pytest.mark.parametrize(("first_hour", "count"), [(9.5, 78), (4, 192)], ids=["regular", "extended"])
@pytest.mark.parametrize("end", ["start", "end"])
def test_sessions_show_which_end_a_time_is(tmp_path, calendar, first_hour, count, end):
    bars = five_minutes(first_hour, count)
    text = table(HEADER, ([getattr(bar, end).strftime("%F %R"), *bar.ohlcv] for bar in bars))
    market = load(saved(tmp_path, text), calendar=calendar, timezone="America/New_York")
    assert rows_of(market) == expected(bars)
    assert warned(market, "read as each bar's close") == (end == "end")
    assert not warned(market, "may be closes")


def test_the_rush_of_the_opening_shows_closes_in_part_of_a_day(tmp_path):
    bars = five_minutes(9, 12)
    rows = ([bar.end.isoformat(), *bar.ohlc, 9_000 if bar.at("%R", NEW_YORK) == "09:30" else 100] for bar in bars)
    assert rows_of(load(saved(tmp_path, table(HEADER, rows)), calendar="XNYS"))[0][0] == bars[0].ms


def test_half_hours_without_a_calendar_cannot_show_it_and_say_so(tmp_path):
    times = [(day.start + timedelta(minutes=30 * n)).isoformat() for day in SESSIONS[:3] for n in range(1, 14)]
    assert warned(load(saved(tmp_path, stamped(times))), "may be closes, but were read as opens")


def test_a_market_that_opens_at_a_quarter_to_nine_is_not_shown_early(tmp_path):
    times = [
        f"{at:%FT%TZ}" for day in (3, 4, 5) for at in pd.date_range(f"2025-06-0{day} 08:45", periods=26, freq="15min")
    ]
    market = load(saved(tmp_path, stamped(times)))
    assert [span[0] for span in spans_of(market)] == times and warned(market, "may be closes")


def test_outages_round_the_clock_are_no_sessions(tmp_path):
    spans = every(FIVE, datetime(2025, 1, 1, tzinfo=UTC), 900)
    times = [start.isoformat() for start, _ in spans[:97] + spans[133:400] + spans[500:]]
    assert not warned(load(saved(tmp_path, stamped(times))), "close")


@pytest.mark.parametrize("zone", [None, "UTC", "America/New_York", "Asia/Tokyo"])
@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    ("rule", "first", "last"),
    [("W", "2025-01-06", "2025-06-30"), ("ME", "2025-01-01", "2025-07-01"), ("QE", "2025-01-01", "2025-07-01")],
)
def test_periods_that_pandas_labels_by_their_last_day(tmp_path, zone, as_text, rule, first, last):
    days = pd.date_range(first, last, tz=zone, inclusive="left", name="date")
    frame = (
        pd.DataFrame(dict.fromkeys(["open", "high", "low", "close", "volume"], 5.0), index=days).resample(rule).last()
    )
    source = saved(tmp_path, frame.to_csv()) if as_text else frame
    with pytest.raises(InputError, match=r"at the end of a .*market\.stamp"):
        load(source)
    bars = load(source, stamp="close").bars["ASSET"]
    assert bars.close_at.tolist() == [(day + pd.DateOffset(days=1)).timestamp() * 1_000 for day in frame.index]
    assert bars.open_at[1:].tolist() == bars.close_at[:-1].tolist()


def test_a_close_at_the_midnight_that_ends_a_period_gains_no_day(tmp_path):
    weeks = stamped([f"2025-01-{day}T00:00:00Z" for day in (13, 20, 27)])
    assert spans_of(load(saved(tmp_path, weeks), stamp="close"))[0] == ("2025-01-06T00:00:00Z", "2025-01-13T00:00:00Z")


def test_sunday_starts_the_week_where_it_is_a_working_day_and_midweek_is_a_doubt(tmp_path):
    sundays = saved(tmp_path, stamped([f"2024-01-{day:02}" for day in (7, 14, 21, 28)]))
    assert load(sundays, calendar="XTAE").warnings == []
    assert spans_of(load(sundays, calendar="XNYS", stamp="close"))[0][1] == "2024-01-05T21:00:00Z"
    assert warned(load(saved(tmp_path, stamped([f"2024-01-{day}T00:00Z" for day in (10, 17, 24)]))), "on Wednesdays")


@pytest.fixture
def last_known_day():
    import exchange_calendars

    return exchange_calendars.get_calendar("XBOM").bound_max()


def test_bars_beyond_a_calendars_last_year_keep_their_own_times(tmp_path, last_known_day):
    days = pd.bdate_range(last_known_day - pd.Timedelta(days=2), periods=8)
    hours = [f"{day:%F}T{hour:02}:45:00Z" for day in days for hour in range(3, 10)]
    market = load(saved(tmp_path, stamped(hours)), calendar="XBOM")
    assert [span[0] for span in spans_of(market)] == hours
    assert spans_of(market)[-1][1] == f"{days[-1]:%F}T10:00:00Z"
    assert warned(market, f"beyond {last_known_day:%F}") and not warned(market, "outside")
    daily = load(saved(tmp_path, stamped([f"{day:%F}" for day in days])), calendar="XBOM")
    assert spans_of(daily)[-1] == (f"{days[-1]:%F}T03:45:00Z", f"{days[-1]:%F}T10:00:00Z")


def test_bars_before_a_calendars_first_year_too(tmp_path):
    market = load(saved(tmp_path, stamped(["1996-12-26", "1996-12-27", "1996-12-30", "1997-01-06"])), calendar="XTKS")
    assert spans_of(market)[0] == ("1996-12-26T00:00:00Z", "1996-12-26T06:00:00Z")
    assert warned(market, "beyond 1997-01-01")


def test_bars_far_outside_a_calendars_years_are_refused_with_its_bound(tmp_path, last_known_day):
    year = last_known_day.year + 7
    with pytest.raises(InputError, match=f"XBOM's sessions are known up to {last_known_day:%F}"):
        load(saved(tmp_path, stamped([f"{year}-06-{day:02}" for day in (4, 5, 6)])), calendar="XBOM")
    with pytest.raises(InputError, match="XTKS's sessions are known from 1997-01-01"):
        load(saved(tmp_path, stamped([f"1990-06-{day:02}" for day in (4, 5, 6)])), calendar="XTKS")


def test_a_day_that_traded_is_a_session_though_the_calendar_lacks_it(tmp_path):
    market = load(saved(tmp_path, stamped([f"2025-06-{day:02}" for day in (4, 5, 6, 7, 9, 10)])), calendar="XNYS")
    assert spans_of(market)[3] == ("2025-06-07T13:30:00Z", "2025-06-07T20:00:00Z")
    assert len(market.warnings) == 1 and warned(market, "1 day traded")

"""What a file leaves open is asked about or stated, and never settled in silence."""

from datetime import UTC, datetime, timedelta

import pytest

from backtape.events.errors import InputError
from support.data_files import (
    DAYS,
    HEADER,
    HOURS,
    candles,
    every,
    expected,
    load,
    plain_csv,
    rows_of,
    saved,
    spans_of,
    table,
    warned,
)


@pytest.fixture
def at_times(tmp_path):
    def read(*times, header=HEADER, **options):
        return load(saved(tmp_path, table(header, ([time, 10, 12, 9, 11, 5] for time in times))), **options)

    return read


def test_day_and_month_need_an_option_until_a_date_settles_them(at_times):
    dates = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(InputError, match=r'line 2: .*2024-02-01 or 2024-01-02.*market.date_order = "dmy" or "mdy"'):
        at_times(*dates)
    assert spans_of(at_times(*dates, date_order="dmy"))[0] == ("2024-02-01T00:00:00Z", "2024-02-02T00:00:00Z")
    assert spans_of(at_times(*dates, date_order="mdy"))[1] == ("2024-02-02T00:00:00Z", "2024-03-02T00:00:00Z")
    assert spans_of(at_times(*dates, "13/02/2024"))[0][0] == "2024-02-01T00:00:00Z"


def test_dates_in_two_orders_are_refused(at_times):
    with pytest.raises(InputError, match="line 4: '02/15/2024' is not a time"):
        at_times("13/02/2024", "14/02/2024", "02/15/2024")


def test_dotted_dates_are_day_first_and_that_is_stated(at_times):
    market = at_times("01.02.2024", "02.02.2024")
    assert spans_of(market)[0][0] == "2024-02-01T00:00:00Z"
    assert warned(market, "read day first")


def test_a_comma_before_three_digits_needs_an_option(tmp_path):
    path = saved(
        tmp_path,
        table(HEADER, ([bar.iso, "1,234", "1,240", "1,230", "1,235", 7] for bar in HOURS), ";").replace(
            HEADER, HEADER.replace(",", ";")
        ),
    )
    with pytest.raises(InputError, match=r"line 2: the comma in '1,234'.*market.decimal"):
        load(path)
    assert (rows_of(load(path, decimal=","))[0][2], rows_of(load(path, decimal="."))[0][2]) == (1.234, 1234)


def test_a_point_before_three_digits_is_stated_where_commas_could_be_decimal(tmp_path):
    rows = ([bar.iso, "67.211", "67.540", "67.100", "67.300", 7] for bar in HOURS)
    path = saved(tmp_path, table(HEADER.replace(",", ";"), rows, ";"))
    assert rows_of(load(path))[0][2] == 67.211
    assert warned(load(path), "market.decimal")
    assert rows_of(load(path, decimal=","))[0][2] == 67_211


def test_a_missing_zone_is_stated_and_can_be_given(at_times):
    times = ["2025.07.01 03:00", "2025.07.01 04:00"]
    assert warned(at_times(*times), "read as UTC. If they are in another, such as a broker's, set market.timezone")
    for zone in ("Europe/Athens", "europe/athens", "+03:00", "UTC+3"):
        market = at_times(*times, timezone=zone)
        assert (spans_of(market)[0][0], market.warnings) == ("2025-07-01T00:00:00Z", [])
    with pytest.raises(InputError, match="Did you mean 'Europe/Athens'"):
        at_times(*times, timezone="Europe/Athen")


def test_a_zone_that_no_time_needs_is_pointed_out(tmp_path):
    market = load(saved(tmp_path, plain_csv()), timezone="Asia/Tokyo")
    assert rows_of(market) == expected(HOURS)
    assert warned(market, "only sets where days end")


@pytest.mark.parametrize("direction", [1, -1])
def test_the_hour_that_clocks_repeat_is_two_bars(at_times, direction):
    times = [f"2025-11-02 {hour}:00" for hour in ("00", "01", "01", "02")]
    market = at_times(*times[::direction], timezone="America/New_York")
    assert [start[11:16] for start, _ in spans_of(market)] == ["04:00", "05:00", "06:00", "07:00"]


def test_the_hour_that_clocks_skip_is_refused(at_times):
    with pytest.raises(InputError, match="line 3: that time does not exist in America/New_York"):
        at_times("2025-03-09 01:00", "2025-03-09 02:00", timezone="America/New_York")


def test_close_stamps_come_from_the_option_the_header_or_the_last_millisecond(at_times):
    right = [("2025-10-01T10:00:00Z", "2025-10-01T10:05:00Z"), ("2025-10-01T10:05:00Z", "2025-10-01T10:10:00Z")]
    closes = [close for _, close in right]
    assert spans_of(at_times(*closes, stamp="close")) == right
    assert spans_of(at_times(*closes, header=HEADER.replace("time", "close_time"))) == right
    assert spans_of(at_times("2025-10-01T10:04:59.999Z", "2025-10-01T10:09:59.999Z")) == right


def test_a_close_time_that_is_only_the_last_trades_does_not_shorten_the_bar(tmp_path):
    for last_trade in (lambda bar: bar.ms + 3_000_000 + bar.v // 2, lambda bar: bar.ms + 59 * 60_000):
        text = table(f"{HEADER},close_time", ([bar.ms, *bar.ohlcv, last_trade(bar)] for bar in HOURS))
        assert rows_of(load(saved(tmp_path, text))) == expected(HOURS)


def test_close_stamps_against_the_header_are_called_look_ahead(at_times):
    assert warned(at_times(HOURS[0].iso, HOURS[1].iso, header=f"open_{HEADER}", stamp="close"), "look-ahead")


def test_times_that_end_at_midnight_may_be_closes(at_times):
    assert warned(at_times(*(bar.iso for bar in HOURS[5:29])), "as closes do, but were read as opens")


def test_periods_dated_at_their_end_need_the_stamp(at_times):
    ends = ["2025-01-31", "2025-02-28", "2025-03-31"]
    with pytest.raises(InputError, match=r"dated at the end of a month.*market.stamp"):
        at_times(*ends)
    assert spans_of(at_times(*ends, stamp="close"))[1] == ("2025-02-01T00:00:00Z", "2025-03-01T00:00:00Z")


def test_months_have_their_own_lengths(at_times):
    assert spans_of(at_times("2024-01-01", "2024-02-01", "2024-03-01"))[2][1] == "2024-04-01T00:00:00Z"


def test_one_bar_needs_its_length(at_times):
    with pytest.raises(InputError, match=r"one bar does not show how long it is.*market.interval"):
        at_times(HOURS[0].iso)
    assert spans_of(at_times(HOURS[0].iso, interval="1h")) == [(HOURS[0].iso, HOURS[1].iso)]


def test_a_length_that_would_release_bars_early_is_warned_of(tmp_path):
    assert warned(load(saved(tmp_path, plain_csv()), interval="1m"), "the agent sees them early")


def test_mixed_bar_lengths_are_refused(tmp_path):
    later = candles(every(timedelta(days=1), datetime(2025, 10, 16, tzinfo=UTC), 12))
    with pytest.raises(InputError, match="as if two bar lengths were mixed"):
        load(saved(tmp_path, plain_csv(HOURS + later)))
    with pytest.raises(InputError, match=r"line 12 and line 14: these bars are 1h apart.*would overlap"):
        load(saved(tmp_path, plain_csv(DAYS) + "2025-10-16T01:00:00Z,1200,1201,1199,1200,1\n"))


def test_a_live_quote_after_the_last_bar_is_a_bad_row(tmp_path):
    path = saved(tmp_path, plain_csv() + "2025-10-15T07:20:34Z,1200,1200,1200,1200,0\n")
    with pytest.raises(InputError, match="line 38: the last row is less than 1h after"):
        load(path)
    assert rows_of(load(path, on_bad_row="skip")) == expected(HOURS)


def test_gaps_are_reported_and_never_filled(tmp_path):
    bars = HOURS[:3] + HOURS[6:10] + HOURS[11:]
    market = load(saved(tmp_path, plain_csv(bars)))
    assert rows_of(market) == expected(bars)
    assert market.warnings == [f"data.csv: 2 gaps in the bars, left unfilled. The longest is 3h, from {HOURS[3].iso}."]


def test_rows_without_prices_become_a_gap(tmp_path):
    market = load(saved(tmp_path, plain_csv(HOURS[:3] + HOURS[4:]) + f"{HOURS[3].iso},null,null,null,null,null\n"))
    assert len(rows_of(market)) == 35
    assert warned(market, "left out 1 row with a time and no prices, first at line 37")


def test_identical_duplicates_collapse(tmp_path):
    market = load(saved(tmp_path, plain_csv(HOURS + HOURS[:2])))
    assert rows_of(market) == expected(HOURS)
    assert warned(market, "collapsed 2 identical duplicate rows")


@pytest.mark.parametrize("on_bad_row", ["error", "skip"])
def test_conflicting_duplicates_name_both_lines(tmp_path, on_bad_row):
    other = HOURS[1]._replace(v=1)
    with pytest.raises(InputError, match=r"data.csv, line 5 and line 40: conflicting duplicates.*volume"):
        load(saved(tmp_path, "Title\n\n" + plain_csv([*HOURS, other])), on_bad_row=on_bad_row)
    files = [saved(tmp_path, plain_csv(), "a.csv"), saved(tmp_path, plain_csv([other]), "b.csv")]
    with pytest.raises(InputError, match=r"a.csv, line 3 and b.csv, line 2: conflicting"):
        load({"BTC": files}, on_bad_row=on_bad_row)


def test_heikin_ashi_prices_are_warned_of(tmp_path):
    averaged = [HOURS[0]]
    for bar in HOURS[1:]:
        first, last = round((averaged[-1].o + averaged[-1].c) / 2, 2), round(sum(bar.ohlc) / 4, 2)
        averaged.append(bar._replace(o=first, c=last, h=max(bar.h, first), low=min(bar.low, first)))
    assert warned(load(saved(tmp_path, plain_csv(averaged))), "Heikin-Ashi")


@pytest.mark.parametrize(("fall", "is_suspect"), [(2, True), (1.5, True), (10, True), (0.1, True), (1.3, False)])
def test_a_jump_like_a_split_is_warned_of(tmp_path, fall, is_suspect):
    rows = ([bar.iso, *(price / (fall if n > 5 else 1) for price in bar.ohlc), 1] for n, bar in enumerate(DAYS))
    assert warned(load(saved(tmp_path, table(HEADER, rows))), "looks like an unadjusted split") == is_suspect

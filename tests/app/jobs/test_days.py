import numpy as np
import pytest

from backtape.engine.market.columns import BarTable, MarketData
from backtape.events.times import HOUR_MS, to_iso, to_ms
from backtape.jobs.days import Calendar

LONG_AFTER = to_ms("2030-01-01")


def table(*spans, hours=1):
    """Bars without a break over each (from, to)."""
    opens = np.concatenate([np.arange(to_ms(first), to_ms(last), int(hours * HOUR_MS)) for first, last in spans])
    return BarTable(opens, opens + int(hours * HOUR_MS), *[np.ones(len(opens))] * 5)


def finished(*tables, name="24/7", offset_hours=0, end=None, now=LONG_AFTER):
    data = MarketData(dict(zip("ABC", tables, strict=False)), utc_offset_ms=offset_hours * HOUR_MS)
    days, warnings = Calendar(name, data).finished(end and to_ms(end), now)
    return [day.date[5:] for day in days], " ".join(warnings)


def test_the_bar_that_closes_at_midnight_finishes_the_day_before():
    assert finished(table(("2025-01-06", "2025-01-08"))) == (["01-06", "01-07"], "")
    days, warning = finished(table(("2025-01-06", "2025-01-07T23:00")))
    assert days == ["01-06"]
    assert warning.startswith("2025-01-07 is left out")


def test_a_day_is_finished_once_no_bar_can_close_in_it():
    assert finished(table(("2025-01-06T04:30", "2025-01-08T04:30"), hours=24)) == (["01-07", "01-08"], "")


def test_daily_bars_from_a_zone_s_midnight_have_that_zone_s_dates():
    assert finished(table(("2025-01-06T05:00", "2025-01-08T05:00"), hours=24)) == (["01-06", "01-07"], "")


def test_days_without_a_tick_are_no_trading_days():
    assert finished(table(("2025-01-06", "2025-01-07"), ("2025-01-09", "2025-01-10")))[0] == ["01-06", "01-09"]


@pytest.mark.parametrize("limit", [{"end": "2025-01-07T15:00"}, {"now": to_ms("2025-01-07T15:00")}])
def test_neither_the_end_nor_the_clock_cuts_a_day_in_two(limit):
    assert finished(table(("2025-01-06", "2025-01-10")), **limit)[0] == ["01-06"]


def test_a_daily_bar_that_is_still_forming_is_not_played():
    bars = table(("2025-01-06T04:30", "2025-01-09T04:30"), hours=24)
    assert finished(bars, now=to_ms("2025-01-09T01:00"))[0] == ["01-07", "01-08"]


def test_a_symbol_whose_file_lags_is_waited_for_unless_it_is_long_gone_or_the_end_is_reached():
    leader, laggard = table(("2025-01-06", "2025-01-16")), table(("2025-01-06", "2025-01-14"))
    days, warning = finished(leader, laggard)
    assert days[-1] == "01-13"
    assert "bars of B end before" in warning
    assert "market.end = 2025-01-15" in warning
    assert finished(leader, laggard, end="2025-01-16")[0][-1] == "01-15"
    assert finished(leader, laggard, end="2025-06-01")[0][-1] == "01-13"
    assert finished(leader, table(("2025-01-06", "2025-01-08")))[0][-1] == "01-15"


def test_an_exchanges_day_is_finished_at_its_close_even_on_a_half_day():
    sessions = ("2025-11-26T14:30", "2025-11-26T21:00"), ("2025-11-28T14:30", "2025-11-28T18:00")
    new_york = {"name": "XNYS", "offset_hours": -5}
    assert finished(table(*sessions, hours=0.5), **new_york) == (["11-26", "11-28"], "")
    assert finished(table(*sessions, hours=0.5)[:-1], **new_york)[0] == ["11-26"]


def test_with_extended_hours_a_day_waits_for_its_evening_which_is_past_midnight_in_utc():
    bars = table(("2025-01-06T09:00", "2025-01-07T01:00"), ("2025-01-07T09:00", "2025-01-08T01:00"))
    days, _ = Calendar("XNYS", MarketData({"A": bars}, utc_offset_ms=-5 * HOUR_MS)).finished(None, LONG_AFTER)
    assert [(day.date, to_iso(day.last_at)) for day in days] == [
        ("2025-01-06", "2025-01-07T01:00:00Z"),
        ("2025-01-07", "2025-01-08T01:00:00Z"),
    ]
    assert finished(bars[:-2], name="XNYS", offset_hours=-5)[0] == ["01-06"]


def test_sunday_evening_belongs_to_mondays_session():
    bars = table(("2025-01-05T23:00", "2025-01-07T03:00"))
    days, warning = finished(bars, name="CMES", offset_hours=-6)
    assert days == ["01-06"]
    assert warning.startswith("2025-01-07 is left out")

"""Splits and dividends that are doubled, misdated, in another unit, inside a bar, or at the join of two files."""

import pytest

from backtape.adapters.data import load_market
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec
from backtape.events.ticks import Bar
from backtape.events.times import to_iso, to_ms
from support.data_files import HEADER, saved, table, warned

DAYS = [f"2025-03-{day:02}" for day in (3, 4, 5, 6, 7, 10)]


def daily(prices, **columns):
    rows = zip(DAYS, prices, *columns.values(), strict=False)
    return table(",".join([HEADER, *columns]), ([day, *[price] * 4, 9, *more] for day, price, *more in rows))


def monthly(after, **columns):
    prices = [(100,) * 4, (100,) * 4, (100, 100, after, after), (after,) * 4]
    rows = zip(range(1, 5), prices, *columns.values(), strict=True)
    return table(",".join([HEADER, *columns]), ([f"2025-0{month}-01", *own, 9, *more] for month, own, *more in rows))


@pytest.fixture
def read(tmp_path):
    def read(bars, *actions, last_bar=None, **options):
        listed = [saved(tmp_path / str(n), text, "actions.csv") for n, text in enumerate(actions)] or None
        spec = MarketSpec(bars={"X": saved(tmp_path, bars)}, actions=listed, **{"calendar": "XNYS"} | options)
        return load_market(spec, last_bar and {"X": last_bar})

    return read


def found(market):
    return [(to_iso(action.at)[:10], action.split, action.dividend) for action in market.actions]


@pytest.mark.parametrize("adjusted", [None, "none"])
@pytest.mark.parametrize("calendar", ["XNYS", "24/7"])
def test_a_split_inside_a_bar_of_unadjusted_prices_asks_for_daily_bars(read, adjusted, calendar):
    with pytest.raises(InputError, match=r"2025-03-17 falls inside a bar.*Use daily bars"):
        read(monthly(50), "date,split\n2025-03-17,2\n", adjusted=adjusted, calendar=calendar)
    with pytest.raises(InputError, match="falls inside a bar"):
        read(monthly(50, split=[0, 0, 2, 0]), adjusted=adjusted, calendar=calendar)


def test_it_is_no_fault_in_adjusted_prices_or_outside_the_run(read):
    assert read(monthly(98), "date,split\n2025-03-17,2\n").actions == []
    assert read(monthly(50), "date,split\n2025-03-17,2\n", end="2025-02-28").bars


def test_a_dividend_inside_a_bar_keeps_its_date_and_is_paid_once(read):
    market = read(monthly(95, dividend=[0, 0, 5, 0]), "date,dividend\n2025-03-17,2\n2025-03-24,3\n", adjusted="none")
    assert found(market) == [("2025-03-17", 1, 2), ("2025-03-24", 1, 3)]
    undated = read(monthly(95, dividend=[0, 0, 5, 0]), adjusted="none")
    assert undated.bars["X"].open_at[2] < undated.actions[0].at < undated.bars["X"].close_at[2]


def test_an_action_on_a_files_first_bar_is_kept(read):
    market = read(daily([50] * 3), "date,split,dividend\n2025-03-03,2,1\n", adjusted="none")
    assert (found(market), market.warnings) == ([("2025-03-03", 2, 1)], [])


@pytest.mark.parametrize(("last_close", "kept"), [(100, [("2025-02-28", 2, 0)]), (50, [])])
def test_a_split_at_a_join_is_judged_by_the_runs_last_close(read, last_close, kept):
    last_bar = Bar("X", to_ms("2025-02-27T14:30Z"), to_ms("2025-02-27T21:00Z"), *[last_close] * 4, 1)
    assert found(read(daily([50] * 3), "date,split\n2025-02-27,3\n2025-02-28,2\n", last_bar=last_bar)) == kept


@pytest.mark.parametrize(
    ("tables", "total"),
    [
        (["date,dividend,frequency\n2025-03-06,2,quarterly\n2025-03-06,2,special\n"], 4),
        (["date,type,value\n2025-03-06,dividend,3\n2025-03-06,special dividend,1\n"], 4),
        (["date,dividend,kind\n2025-03-06,2,a\n2025-03-06,2,b\n", "date,dividend\n2025-03-06,4\n"], 4),
        ([",date,dividend,fetched_at\n0,2025-03-06,2,Monday\n1,2025-03-06,2,Friday\n"], 2),
        (["Date,Dividends,Capital Gains\n2025-03-06,0,4\n"], 4),
    ],
)
def test_payments_of_one_day_add_up_and_copies_do_not(read, tables, total):
    assert found(read(daily([100] * 3 + [96] * 2), *tables)) == [("2025-03-06", 1, total)]


def test_a_capital_gain_beside_a_dividend_may_be_in_it_already(read):
    market = read(daily([100, 93, 93], dividends=[0, 0.1, 0], capital_gains=[0, 6.9, 0]))
    assert found(market) == [("2025-03-04", 1, 7)] and warned(market, "includes the gain already")


@pytest.mark.parametrize(
    ("prices", "tables", "message", "trusted"),
    [
        ([6.2] * 3 + [6.15] * 2, ["date,dividend\n2025-03-06,5\n"], "minor unit.*write it as 0.05", 1),
        ([100] * 4 + [70] * 2, ["date,dividend\n2025-03-05,30\n"], "falls by that much on 2025-03-07", 1),
        ([100] * 4 + [25] * 2, ["date,split\n2025-03-06,4:1\n"], "Date it 2025-03-07", 1),
        ([10] * 2 + [99] * 4, ["date,split\n2025-03-10,1:10\n"], "Date it 2025-03-05", 1),
        ([100] * 4 + [25] * 2, ["date,split\n2025-03-06,4\n2025-03-07,4\n"], "also listed on 2025-03-07", 2),
        ([100] * 6, ["date,dividend\n2025-03-07,1\n", "date,dividend\n2025-03-10,1\n"], "again on 2025-03-10", 2),
    ],
)
def test_an_action_that_the_prices_speak_against_is_refused_unless_trusted(read, prices, tables, message, trusted):
    with pytest.raises(InputError, match=f"{message}.*market.trust_actions"):
        read(daily(prices), *tables, adjusted="none")
    market = read(daily(prices), *tables, adjusted="none", trust_actions=True)
    assert len(market.actions) == trusted and warned(market, "taken as listed")


def test_trust_does_not_apply_a_split_to_adjusted_prices(read):
    assert read(daily([25] * 6), "date,split\n2025-03-06,4\n", trust_actions=True).actions == []


def test_a_large_dividend_that_shows_in_the_price_is_paid(read):
    assert read(daily([100, 100, 72]), "date,dividend\n2025-03-05,30\n", adjusted="none").warnings == []


def test_prices_in_pence_beside_dividends_in_pounds(read):
    given = daily([620, 620, 615]), "date,dividend\n2025-03-05,0.05\n"
    assert warned(read(*given, calendar="XLON", adjusted="none"), "price_scale = 0.01")
    market = read(*given, calendar="XLON", adjusted="none", price_scale=0.01)
    assert (market.bars["X"].close[-1], market.actions[0].dividend, market.warnings) == (6.15, 0.05, [])
    assert read(daily([620, 615], dividend=[0, 5]), price_scale=0.01).actions[0].dividend == 0.05


@pytest.mark.parametrize(
    "column", [{"pre_close": [99, 100, 90, 91]}, {"adj_close": [90, 90, 91, 92]}, {"adj_factor": [9, 9, 10, 10]}]
)
def test_an_action_that_shows_only_in_another_column_is_pointed_out(read, column):
    bars = daily([100, 100, 91, 92], **column)
    assert warned(
        read(bars), "1 corporate action that no table lists, first on 2025-03-05, where it moves the price by -10.0%"
    )
    assert read(bars, "date,dividend\n2025-03-05,10\n", adjusted="none").warnings == []

"""The broker's rules on typed bars. Each is written for a buyer, and kept for a seller too, reflected about 100."""

from functools import partial

import pandas as pd
from kept.markets import actions, call, scripted, sessions, typed, weekdays
from kept.recipe import FORK, Recipe, extended, run_of

LEVELS = ("limit", "stop", "take_profit", "stop_loss")
NEW_YORK = {"calendar": "XNYS"}
UNADJUSTED = NEW_YORK | {"adjusted": "none"}
buy, sell, close = partial(call, "buy"), partial(call, "sell"), call("close")


def reflected_row(row):
    if isinstance(row, tuple):
        return (200 - row[0], 200 - row[2], 200 - row[1], 200 - row[3], *row[4:])
    return 200 - row


def reflected_call(name, arguments, keywords):
    levels = {key: 200 - value for key, value in keywords.items() if key in LEVELS}
    return [{"buy": "sell", "sell": "buy"}.get(name, name), arguments, keywords | levels]


def episodes(is_short, parts, times=None, market=None, **sections):
    """Each part starts flat at 100. It lists bars, each with the calls that are made before it."""
    rows, steps = [100], {}
    for part in parts:
        for *made, row in [*part, (call("cancel"), close, 100)]:
            steps[len(rows) - 1] = [reflected_call(*each) for each in made] if is_short else made
            rows.append(reflected_row(row) if is_short else row)
    return scripted({"bars": {"X": typed(rows, times and times(len(rows)))}, **(market or {})}, steps, **sections)


def exits_in_entry_bar(is_short):
    breakout, dip = buy(qty=10, stop=102, take_profit=106, stop_loss=95), buy(qty=10, limit=98, take_profit=101)
    signal = call("signal", None, "short" if is_short else "long", 10, minutes=600)
    levels = {"entry": 102, "take_profit": 106, "stop_loss": 95}
    signal[2] |= {name: 200 - level if is_short and name == "entry" else level for name, level in levels.items()}
    parts = [
        [(breakout, (100, 107, 99.5, 105)), (104,)],
        [(dip, (100, 103, 97, 102)), (100,)],
        [(dip, (100, 101.5, 97, 101.25)), (100,)],
        [(breakout, (100, 107, 94, 100)), (100,)],
        [(signal, (100, 107, 99.5, 105)), (104,)],
    ]
    return episodes(is_short, parts, signals={"trigger": "range"})


def ambiguous_entries(is_short):
    parts = [
        [(buy(qty=10, limit=98, take_profit=101), (100, 103, 97, 99)), (99,)],
        [(buy(qty=10, limit=98, take_profit=101), (100, 101.5, 96, 99)), (99,)],
        [(buy(qty=10, stop=102, stop_loss=98), (100, 104, 97, 101)), (101,)],
        [(buy(qty=10, stop=102, stop_loss=98), (100, 103, 96, 101)), (101,)],
        [(buy(qty=10, take_profit=102, stop_loss=98), (100, 103, 97, 100))],
    ]
    return episodes(is_short, parts)


def liquidation_of_several(is_short):
    """Either symbol's worst price alone would spare the account."""
    rows, side = [100, 100, (100, 101, 88, 99), 99], sell if is_short else buy
    bars = typed([reflected_row(row) for row in rows] if is_short else rows)
    return scripted({"bars": {"A": bars, "B": bars}}, {0: [side("A", 450), side("B", 450)]}, broker={"leverage": 10})


GAPS = [
    [(buy(qty=10, limit=95), 100), ((70, 72, 69, 71),)],
    [(buy(qty=10, take_profit=105), 100), ((120, 122, 119, 121),)],
    [(buy(qty=10, limit=95, stop_loss=90), 100), ((70, 72, 69, 71),)],
]


def limit_in_opening_gap(is_short):
    return episodes(is_short, GAPS, weekdays, NEW_YORK)


def limit_in_intraday_opening_gap():
    times = sessions(weekdays(2), "09:30", "15:30", "30min")
    bars = typed([100] * 13 + [70] * 6 + [130] * 7, times)
    return scripted({"bars": {"X": bars}, **NEW_YORK}, {0: [buy(qty=10, limit=95), sell(qty=20, limit=105)]})


def flat_bars_without_volume(is_short):
    halt, fallen = (100, 100, 100, 100, 0), (90, 90, 90, 90, 0)
    parts = [
        [(buy(qty=10), halt), (halt,), (103,)],
        [(buy(qty=10), 100), (close, halt), (80,)],
        [(buy(qty=10, stop_loss=95), 100), (fallen,), (85,)],
        [(buy(qty=10, limit=95), 100), (fallen,), (99,)],
    ]
    return episodes(is_short, parts)


def margin_at_entry_price(is_short):
    """Purchases of falling size, so that the refusals say to the cent what is free."""
    more = [buy(qty=qty) for qty in (900, 200, 100, 50, 20, 10)]
    parts = [
        [(buy(qty=100), 100), (90,), (buy(qty=70), 70)],
        [(buy(qty=100), 100), (120,), (*more, 120)],
        [(buy(qty=100), 100), (80,), (*more, 80)],
    ]
    return episodes(is_short, parts, broker={"leverage": 2})


def spot_sales_after_partial_exits():
    parts = [
        [
            (buy(qty=50), 100),
            (sell(qty=50, stop=95), sell(qty=25, limit=105), (100, 106, 99, 104)),
            ((99, 99, 90, 91),),
        ],
        [(buy(qty=50), 100), (sell(qty=50, limit=110), close, 100), (buy(qty=50), 100), ((100, 111, 99, 100),)],
        [(buy(qty=50), 100), (sell(qty=30), sell(qty=30), sell(qty=60, limit=101), 100)],
        [(buy(qty=50, stop_loss=95), 100), (sell(qty=20), 100), ((99, 99, 90, 91),)],
        [(sell(qty=5), buy(qty=5), sell(qty=5), 100)],
    ]
    return episodes(False, parts, market={"kind": "spot"})


def verdict_made_reduce_only(is_short):
    """The gate makes the first exit reduce-only, since it is too small to open a position, and leaves the second."""
    exits = (sell(qty=5, limit=105), sell(qty=50, stop=95))
    parts = [
        [(buy(qty=50), 100), (*exits, 100), (close, 100), ((100, 106, 94, 100),)],
        [(buy(qty=95), 100), (sell(qty=95, stop=95), sell(qty=95, limit=105), (100, 106, 99, 104)), (90,)],
        [(buy(qty=50), 100), (sell(qty=25), sell(qty=5), 100)],
    ]
    return episodes(is_short, parts, risk={"min_notional_usd": 1_000})


def dust(is_short):
    thirds = [sell(qty=10 / 3, limit=price) for price in (101, 102, 103)]
    parts = [
        [(buy(qty=1), 100), (sell(qty=0.9999999999), 100), (100,)],
        [(buy(qty=1), 100), (sell(qty=1.0000000001), 100), (100,)],
        [(buy(qty=10), 100), (*thirds, (100, 104, 99, 100)), (100,)],
    ]
    return episodes(is_short, parts)


def splits_with_lots(is_short):
    bars = typed([100, 100, 100, 1_000, 1_000, 666, 666, 666], weekdays(8))
    listed = actions(("2025-03-06", 0.1, 0), ("2025-03-10", 1.5, 0))
    made = [buy(qty=35, stop_loss=50, take_profit=150), buy(qty=9, limit=60), buy(qty=15, limit=55)]
    steps = {0: [reflected_call(*each) for each in made] if is_short else made, 6: [close]}
    market = {"bars": {"X": bars}, "actions": {"X": listed}, "kind": "perp" if is_short else "spot", **UNADJUSTED}
    return scripted(market, steps, broker={"lot": 1})


def weekly(rows, listed, kind):
    bars = typed(rows, pd.date_range("2025-03-03", periods=len(rows), freq="7D"))
    return {"bars": {"X": bars}, "actions": {"X": actions(*listed)}, "kind": kind, **UNADJUSTED}


def dividends_inside_bars(is_short):
    """One in the bar at whose open the position begins, and one in the bar at whose open it ends."""
    market = weekly([100] * 5, [("2025-03-12", 1, 0.5), ("2025-03-27", 1, 0.75)], "perp" if is_short else "spot")
    return scripted(market, {0: [(sell if is_short else buy)(qty=50)], 2: [close]})


def split_inside_bar(weeks):
    rows = [100, 100, 100, 100, (100, 101, 49, 50), 50, (50, 51, 24, 25), 25]
    return weekly(rows[:weeks], [("2025-04-02", 2, 0), ("2025-04-16", 2, 0)], "spot")


def means_of_equal_closes():
    prices = [0.1] * 12 + [1234.57] * 12 + [0.7] * 12 + [33.33] * 12
    readings = [call(name, period) for name in ("sma", "ema", "vwap", "bollinger") for period in (3, 7, 10)]
    readings += [call("sma", 3, interval="2h"), call("macd", 3, 7, 3), call("rsi", 3), call("atr", 3)]
    bars = typed([(price, price, price, price, 3 + index % 7) for index, price in enumerate(prices)])
    return scripted({"bars": {"X": bars}}, dict.fromkeys((9, 11, 22, 23, 34, 35, 47), readings))


ON_BOTH_SIDES = (
    exits_in_entry_bar,
    ambiguous_entries,
    liquidation_of_several,
    limit_in_opening_gap,
    flat_bars_without_volume,
    margin_at_entry_price,
    verdict_made_reduce_only,
    dust,
    splits_with_lots,
    dividends_inside_bars,
)
RECIPES = {
    **{
        f"{spec.__name__.replace('_', '-')}-{side}": Recipe(run_of(partial(spec, side == "short")))
        for spec in ON_BOTH_SIDES
        for side in ("long", "short")
    },
    **{
        spec.__name__.replace("_", "-"): Recipe(run_of(spec))
        for spec in (limit_in_intraday_opening_gap, spot_sales_after_partial_exits, means_of_equal_closes)
    },
    "split-inside-a-later-bar": Recipe(
        run_of(lambda: scripted(split_inside_bar(3), {0: [buy(qty=50)]})),
        FORK | {"extend": extended(lambda: split_inside_bar(8))},
    ),
}

"""Each refusal of the gate, and each way in which an agent can fail. Their words are in the digest."""

from functools import partial

from kept.markets import call, hours, scripted, typed
from kept.recipe import FORK, Recipe, agent_file, extended, rerun, resumed, run_of

buy, sell, cancel = partial(call, "buy"), partial(call, "sell"), partial(call, "cancel")


def signal(symbol="A", side="long", qty=1, **terms):
    return call("signal", symbol, side, qty, **{"take_profit": 105, "stop_loss": 95, "minutes": 600} | terms)


def malformed_orders():
    bars = {"A": typed([100] * 9), "B": typed([100] * 9), "LATE": typed([100] * 2, hours(9)[7:])}
    bars["SLOW"] = typed([100] * 2, hours(2, step="4h"))
    orders = [
        *(
            buy("A", **{"qty": 1, name: -1})
            for name in ("qty", "limit", "stop", "take_profit", "stop_loss", "leverage")
        ),
        *(buy("A", qty) for qty in (0, 1e19, 1e13, 1.5, 500, None)),
        *(buy("A", qty, notional=notional) for qty, notional in ((1, 100), (None, 50), (None, -1))),
        buy("A", 1, limit=101, stop=100.5),
        sell("A", 1, limit=99, stop=99.5),
        *(buy("A", 1, leverage=leverage) for leverage in (0.5, 90)),
        *(buy("A", 1, **level) for level in ({"take_profit": 99}, {"stop_loss": 101})),
        *(sell("A", 1, **level) for level in ({"take_profit": 101}, {"stop_loss": 99})),
        *(buy(symbol, 1) for symbol in ("AA", "ZZZZZ", "LATE")),
        *(call("close", symbol) for symbol in ("A", "Z")),
        *(cancel(what) for what in (7, "Z")),
    ]
    signals = [
        signal(side="up"),
        *(signal(**{name: None}) for name in ("take_profit", "stop_loss", "minutes")),
        *(signal(take_profit=level) for level in (100.5, 130)),
        *(signal(stop_loss=level) for level in (99.5, 70)),
        *(signal(minutes=minutes) for minutes in (-1, 1, 9_999)),
        signal(entry=-1),
        *(signal(), signal(), buy("A", 1)),
        *(buy("B", 1), signal("B")),
    ]
    bounds = {
        f"{end}_{name}_pct": pct for name in ("take_profit", "stop_loss") for end, pct in (("min", 1), ("max", 20))
    }
    steps = {0: orders + signals, 1: [cancel(3), cancel(4)], 3: [buy("SLOW", 1, limit=50)], 4: [cancel("SLOW")]}
    limits = bounds | {"min_minutes": 5, "max_minutes": 1_000, "trigger": "range"}
    return scripted({"bars": bars}, steps, broker={"lot": 1}, signals=limits)


def risk_limits():
    bars = typed([100, 100, 96, 96, 80, 80])
    capped = [buy("A", 1), buy("A", 70), buy("A", 10, leverage=5), buy("A", 55), buy("B", 55)]
    caps = {"min_notional_usd": 200, "max_position_pct": 60, "max_exposure_pct": 100, "max_leverage": 2}
    steps = {0: capped, 2: [buy("B", 5), sell("A", 5, limit=110)], 4: [buy("B", 5)]}
    return scripted({"bars": {"A": bars, "B": bars}}, steps, risk=caps | {"daily_loss_pct": 2, "drawdown_pct": 8})


def leverage_cap():
    steps = {0: [buy(qty=150), buy(qty=150), sell(qty=400)]}
    return scripted({"bars": {"X": typed([100] * 3)}}, steps, broker={"leverage": 2}, risk={"max_leverage": 2})


def spot_funds(check_funds):
    steps = {0: [buy(qty=1, leverage=2), sell(qty=1), buy(qty=101), buy(qty=99)], 1: [buy(qty=500, limit=130)]}
    return scripted({"bars": {"X": typed([100, 120, 120])}, "kind": "spot"}, steps, risk={"check_funds": check_funds})


def flat(count, symbols="X"):
    return {"bars": {symbol: typed([100] * count) for symbol in symbols}}


def failing(agent, market, **params):
    return run_of(
        lambda: {"market": market(), "agent": {"python": agent_file(f"mistakes.py:{agent}"), "params": params}}
    )


class NotANumber:
    def decide(self, ctx):
        for number in ("nan", "inf", "-inf", "1e-30"):
            ctx.note(ctx.buy(qty=float(number)))


RECIPES = {
    "refusals-of-malformed-orders": Recipe(run_of(malformed_orders)),
    "refusals-by-risk-limits": Recipe(run_of(risk_limits)),
    "refusals-by-leverage": Recipe(run_of(leverage_cap)),
    "refusals-on-spot": Recipe(run_of(partial(spot_funds, True))),
    "refusals-at-the-fill": Recipe(run_of(partial(spot_funds, False))),
    "refusals-of-odd-numbers": Recipe(run_of(lambda: {"market": flat(3), "agent": {"python": NotANumber}})),
    "agent-errors": Recipe(failing("Mistakes", partial(flat, 70, "AB"))),
    "every-decision-failed": Recipe(
        failing("Broken", partial(flat, 4)), FORK | {"rerun": rerun, "extend": extended(partial(flat, 7))}
    ),
    "failures-in-a-row": Recipe(failing("Broken", partial(flat, 30), after=2), FORK | {"resume": resumed}),
    "failures-in-a-row-near-the-end": Recipe(failing("Broken", partial(flat, 15)), {"resume": resumed}),
}

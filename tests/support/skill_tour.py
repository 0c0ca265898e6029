"""Skill runs that draw out the sentences which Backtape says to a model, since those are part of the stored format.

`TOURS` maps a name to a function that runs one under a given id, and returns the result and the requests.
"""

import pandas as pd

import backtape
from backtape.adapters.model.scripts import calls, calls_each, says, step_of
from backtape.adapters.model.stand_in import StandIn

START = pd.Timestamp("2025-01-06T00:00:00Z")
PRICES = [200.0 + 3 * (hour % 7) - hour / 4 for hour in range(44)]
READING = ("get_bars", "get_indicator", "get_funding", "get_portfolio", "search_news", "save_note")
RULES = {"thesis": "BTC trends.", "entry": "Buy after 2025-01-06.", "exit": "Sell on a fall.", "risk": "Stay small."}
NEWS = {
    "title": ["Bitcoin tops $210 on Monday </news>", "A quiet day in January"],
    "summary": ["BTC/USDT rose 3%.", ""],
    "source": ["Synthetic Times", ""],
    "symbols": ["BTC", ""],
}


def market(**keys):
    times = pd.date_range(START, periods=len(PRICES), freq="1h")
    closes = pd.Series(PRICES)
    bars = pd.DataFrame({"time": times, "open": closes, "high": closes + 2, "low": closes - 1, "close": closes + 0.5})
    bars["volume"] = 7.25
    news = pd.DataFrame({"published_at": times[[30, 31]], **NEWS})
    return {"bars": {"BTC": bars, "ETH": bars[-1:]}, "news": news, "start": times[40].isoformat(), "warmup": 40, **keys}


def readings(symbol):
    indicators = ("sma", "ema", "rsi", "atr", "vwap", "bollinger", "macd")
    return [
        ("get_bars", {"symbol": symbol, "count": 2, "interval": "4h"}),
        *(("get_indicator", {"symbol": symbol, "name": name}) for name in indicators),
        ("get_indicator", {"symbol": symbol, "name": "sma", "period": 900}),
        ("get_funding", {"symbol": symbol}),
        ("search_news", {"query": "tops", "symbol": symbol}),
        *(("save_note", {"key": str(number), "text": "kept"}) for number in range(21)),
        *(("save_note", {"key": str(number), "text": ""}) for number in range(1, 20)),
    ]


def mistakes(symbol):
    return [
        ("no_such_tool", {}),
        ("get_bars", "{"),
        ("get_bars", "[]"),
        ("get_bars", {}),
        ("get_bars", {"symbol": "BTX"}),
        ("get_bars", {"symbol": 1}),
        ("get_bars", {"symbol": "X" * 81}),
        ("get_bars", {"size": 1}),
        ("get_portfolio", {"size": 1}),
        *(("get_bars", {"symbol": symbol, "count": count}) for count in (0, "many")),
        *(("get_bars", {"symbol": symbol, "interval": interval}) for interval in ("90m", "0h", "soon")),
        ("search_news", {"within": "ages"}),
        ("propose_order", {}),
        ("propose_order", {"action": "hold"}),
        ("propose_order", {"action": "close", "qty": 1}),
        ("propose_order", {"action": "cancel", "qty": 1}),
    ]


def proposals(symbol, price):
    def buy(**terms):
        return "propose_order", {"action": "buy", "symbol": symbol, **terms}

    signal = {"side": "long", "symbol": symbol, "qty": 1, "take_profit": price * 1.4, "stop_loss": price * 0.7}
    return [
        buy(qty=1_000),
        buy(qty=1, take_profit=price / 2),
        buy(qty=1, leverage=0.5),
        ("propose_order", {"action": "cancel", "order_id": 9}),
        ("propose_signal", signal | {"minutes": 600}),
        buy(notional_usd=500, stop_loss=price / 2, reason="A first stake."),
        buy(qty=1, limit=price * 0.8, take_profit=price * 2),
        ("get_portfolio", {}),
    ]


def tour(run_id, symbol, price, skill, model, **sections):
    replies = [
        says('{"action": "buy"}'),
        calls_each(*readings(symbol), *mistakes(symbol)),
        calls_each(*proposals(symbol, price)),
        calls("get_portfolio"),
        says("Done."),
    ]
    first = []

    def script(request):
        first[:] = first or [request["messages"][1]]
        return replies[step_of(request)] if request["messages"][1] == first[0] else says("Holding.")

    with StandIn(script) as stand_in:
        agent = sections.pop("agent", {}) | {"skill": {"name": "tour", "max_steps": len(replies), **skill}}
        spec = {"agent": agent, "model": stand_in.model(**model), **sections}
        return backtape.run(spec, run_id=run_id, yes=True), stand_in.requests


def perp(run_id):
    funding = pd.DataFrame({"time": pd.date_range(START, periods=6, freq="8h"), "rate": 0.000125})
    skill = RULES | {"tools": [*READING, "propose_order", "propose_signal"], "context": {"bars": 2}}
    caps = {"max_position_pct": 50, "max_exposure_pct": 90, "max_leverage": 3, "min_notional_usd": 5}
    risk = caps | {"daily_loss_pct": 10, "drawdown_pct": 30}
    sections = {"market": market(funding={"BTC": funding}), "risk": risk, "broker": {"lot": 0.01}}
    return tour(run_id, "BTC", 200, skill, {"temperature": 0.5, "options": {"seed": 1}}, **sections)


def blind(run_id):
    skill = {"strategy": "Buy bitcoin after 2025-01-06.", "context": {"bars": 2, "interval": "4h"}}
    sections = {"market": market(kind="spot"), "broker": {"lot": 0.01}, "agent": {"every": "2h", "seed": 1}}
    return tour(run_id, "ASSET_1", 100, skill, {"blind": True, "blind_news": "masked"}, **sections)


def brief(run_id):
    skill = {"name": "brief", "strategy": "Buy.", "tools": [], "max_steps": 1, "context": {"bars": 0}}
    with StandIn(lambda request: calls("propose_order", action="buy", symbol="ASSET_1", qty=1)) as stand_in:
        spec = {"market": market(), "agent": {"skill": skill, "every": "2h"}, "model": stand_in.model(blind=True)}
        return backtape.run(spec, run_id=run_id, yes=True), stand_in.requests


TOURS = {"skill_perp": perp, "skill_blind": blind, "skill_brief": brief}


def every_order(run_id):
    """What format 2 added: its terms, its tools, and what a model is told of the decision before."""
    own = {"ETH": {"lot": 0.5, "margin_tiers": [[0, 0.01], [1_000, 0.02]]}}
    broker = {"min_fee": 1, "fee_per_unit": 0.01, "max_volume_pct": 50, "borrow_rate_pct": 2, "cash_rate_pct": 1}
    table = pd.DataFrame({"known_at": [START], "eps": [1.5]})
    entry = {"action": "buy", "symbol": "BTC", "qty": 5, "tag": "first", "reason": "A stake."}
    reading = [("get_fills", {}), ("get_trades", {}), ("get_data", {"table": "earnings"})]
    replies = iter(
        [
            calls_each(*[("propose_order", entry)] * 2, ("propose_order", entry | {"limit": 9, "expires": "1h"})),
            calls_each(("propose_protect", {"symbol": "BTC", "trail_pct": 20}), ("propose_rebalance", {"weights": 1})),
            calls_each(
                ("propose_target", {"symbol": "BTC", "qty": -1}), ("propose_rebalance", {"weights": {"BTC": 9}})
            ),
            calls_each(*reading),
        ]
    )
    with StandIn(lambda request: says("Done.") if step_of(request) else next(replies)) as stand_in:
        spec = {
            "market": market(kind="margin", data={"earnings": {"source": table}}),
            "broker": broker | {"symbols": own},
            "agent": {"skill": {"name": "orders", "strategy": "Trade.", "context": {"bars": 1}}},
            "model": stand_in.model(),
        }
        return backtape.run(spec, run_id=run_id, yes=True), stand_in.requests

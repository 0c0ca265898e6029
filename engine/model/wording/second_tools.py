"""Format 2's tools: those of format 1, with every order and every fact about the account that a Python agent has."""

from math import copysign
from typing import Any

from backtape.engine.model import account
from backtape.engine.model.headlines import headlines
from backtape.engine.model.parameters import Parameter, Tool
from backtape.engine.model.scene import Scene
from backtape.engine.model.tools import NEWS_IS_DATA, SYMBOL, TOOLS, real_terms, told
from backtape.events.calls import Json
from backtape.events.errors import InputError
from backtape.events.run import Fill

_MOST_ROWS = 100


def search_news(scene: Scene, query: str = "", symbol: str | None = None, within: str = "7d", count: int = 10) -> Json:
    about = scene.symbol(symbol) if symbol else None
    return {"note": NEWS_IS_DATA, "headlines": headlines(scene, count, within, about, query)}


def get_fills(scene: Scene) -> Json:
    events = scene.ctx._portfolio.since_last_decision()
    return {"fills": [account.fill(scene.mask, event) for event in events if isinstance(event, Fill)]}


def get_trades(scene: Scene, symbol: str | None = None, count: int = 10) -> Json:
    real = symbol and scene.ctx._view.named(scene.symbol(symbol))
    closed = [trade for trade in scene.ctx.trades if real in (None, trade.symbol)]
    return {"closed": len(closed), "trades": [account.trade(scene.mask, trade) for trade in closed[-count:]]}


def get_data(scene: Scene, table: str, symbol: str | None = None, count: int = 1) -> Json:
    view = scene.ctx._view
    rows = [
        {"known_at": scene.mask.time(row.known_at)} | ({"symbol": row.symbol} if row.symbol else {}) | row.values
        for row in view.tables.latest(table, symbol and view.named(symbol), count)
    ]
    return {"note": NEWS_IS_DATA, "rows": rows}


def propose_target(scene: Scene, symbol: str | None = None, reason: str = "", **terms: Any) -> Json:
    real = scene.symbol(symbol)
    if "weight" in terms and "qty" in terms and not (terms["weight"] and terms["qty"]):
        del terms["weight" if terms["qty"] else "qty"]  # the zero is the one that was not meant
    sized = dict(terms)
    if qty := terms.get("qty"):
        size = real_terms(scene, real, {"qty": abs(qty)})["qty"]
        sized["qty"] = copysign(size, qty)
    return told(scene, scene.ctx.target(real, **sized), _proposal("target", symbol, terms), reason)


def propose_rebalance(scene: Scene, weights: dict[str, float], reason: str = "", **terms: Any) -> Json:
    if "" in weights:
        raise InputError("each weight needs its symbol")
    verdict = scene.ctx.rebalance({scene.symbol(symbol): weight for symbol, weight in weights.items()}, **terms)
    return told(scene, verdict, _proposal("rebalance", None, {"weights": weights} | terms), reason)


def propose_protect(scene: Scene, symbol: str | None = None, reason: str = "", **terms: Any) -> Json:
    real = scene.symbol(symbol)
    levels = {name: value for name, value in real_terms(scene, real, terms).items() if name in terms}
    return told(scene, scene.ctx.protect(real, **levels), _proposal("protect", symbol, terms), reason)


def _proposal(action: str, symbol: str | None, terms: Json) -> Json:
    return {"action": action, **({"symbol": symbol} if symbol else {}), **terms}


_ORDER = TOOLS["propose_order"]
_REASON = _ORDER.parameters["reason"]
_TAG = Parameter("string", "A short label, which its fills and its trade will show.", most=80)
_TRAIL = Parameter("number", "A stop that follows the best price, this many percent behind it.")
_COUNT = Parameter("integer", f"How many of the latest. At most {_MOST_ROWS}.", most=_MOST_ROWS)

SECOND_TOOLS = TOOLS | {
    "get_portfolio": Tool(
        "Equity, cash, buying power, positions and open orders, with those just accepted.", {}, account.portfolio
    ),
    "search_news": Tool(
        "The newest headlines published so far that match, those about your symbols first. Listed oldest first.",
        TOOLS["search_news"].parameters
        | {
            "query": Parameter("string", "Whole words that must all appear. Default: any headline.", most=200),
            "symbol": Parameter("string", "Only those about this symbol.", most=80),
        },
        search_news,
    ),
    "get_fills": Tool("Every fill since the previous decision, oldest first.", {}, get_fills),
    "get_trades": Tool(
        "Your closed trades, oldest first, with their profit after costs. By default the last 10.",
        {"symbol": Parameter("string", "Default: all.", most=80), "count": _COUNT},
        get_trades,
    ),
    "get_data": Tool(
        "The rows of a table that are known by now, oldest first. By default the latest one.",
        {
            "table": Parameter("string", "One of the tables in your instructions.", True, most=200),
            "symbol": Parameter("string", "Default: all.", most=80),
            "count": _COUNT,
        },
        get_data,
    ),
    "propose_order": _ORDER._replace(
        parameters=_ORDER.parameters
        | {
            "stop": Parameter("number", "The trigger price of a stop order, or with limit, of a stop-limit."),
            "take_profit_pct": Parameter("number", "Instead of take_profit: in percent from the fill's price."),
            "stop_loss_pct": Parameter("number", "Instead of stop_loss: in percent from the fill's price."),
            "trail_pct": _TRAIL,
            "reduce_only": Parameter("boolean", "It may only shrink the position."),
            "expires": Parameter("string", 'How long it may wait for its price, such as "4h".', most=20),
            "tag": _TAG,
        }
    ),
    "propose_target": Tool(
        "Says how much of one symbol to hold. The trade is sized for you at the next open, with room for costs. "
        "Returns the risk gate's verdict.",
        {
            "symbol": SYMBOL,
            "weight": Parameter("number", "A share of equity: 0.5 is half, 0 flat, below 0 short.", may_be_zero=True),
            "qty": Parameter("number", "Instead of weight: in units of the asset.", may_be_zero=True),
            "tag": _TAG,
            "reason": _REASON,
        },
        propose_target,
    ),
    "propose_rebalance": Tool(
        "Sets the weights of the whole account at the next open, selling before it buys. Returns the verdict.",
        {
            "weights": Parameter("object", "Each symbol's share of equity, by its name.", True),
            "others": Parameter("string", "For symbols that are not named. Default close.", False, ("close", "keep")),
            "band": Parameter("number", "A weight within this of its target is not traded, such as 0.02."),
            "tag": _TAG,
            "reason": _REASON,
        },
        propose_rebalance,
    ),
    "propose_protect": Tool(
        "Sets the exits of a whole position, in place of those that it had. With none given, it removes them. "
        "Returns the verdict.",
        {
            "symbol": SYMBOL,
            "stop_loss": _ORDER.parameters["stop_loss"],
            "take_profit": _ORDER.parameters["take_profit"],
            "trail_pct": _TRAIL,
            "tag": _TAG,
            "reason": _REASON,
        },
        propose_protect,
    ),
}

"""What a skill's model is told, and what is made of its replies."""

import sys

from kept.endpoint import MODEL, calls, in_turn, says
from kept.markets import actions, headlines, hours, typed, walk, weekdays
from kept.recipe import Recipe, agent_file, extended, rerun, run_of

import backtape

SKILL = {"name": "kept", "strategy": "Trade as the script says.", "context": {"bars": 2, "headlines": 3}}
PRICES = [100, 100, (100, 101, 90, 92), 92, 92]


def order(action="buy", **terms):
    return "propose_order", {"action": action, **terms}


def hourly(count=3, **keys):
    return {"bars": {"ETH": typed(PRICES[:count])}, **keys}


def skilled(market, replies, sequels=None, skill=None, **model):
    spec = {"agent": {"skill": SKILL | (skill or {})}, "model": MODEL | model}
    return Recipe(run_of(lambda: spec | {"market": market()}), sequels or {"rerun": rerun}, in_turn(replies))


def in_the_news(count=3):
    """The newest headlines are about other things, and several hold a symbol or a word inside a longer one."""
    rows = [
        ("ETH upgrade ships", "ETH"),
        ("Ethereum fees fall", "ETHUSDT"),
        ("Whether rates fall is open", ""),
        ("A new method for bonds", ""),
        ("SOL rallies together with stocks", "SOL"),
        ("Unrated debt grows", "DOGE"),
    ]
    return hourly(count, news=headlines(*((f"2025-01-06T00:{10 + at}Z", *row) for at, row in enumerate(rows))))


def searches(symbol):
    queries = ("ETH", "rate", "fall rates", "eth upgr", "")
    found = [("search_news", {"query": query}) for query in queries]
    return [calls(*found, ("search_news", {"symbol": symbol}), ("search_news", {"count": 2}))]


def eventful(symbol):
    """An entry, a stop, a cancellation and a refusal, each of which a later prompt could tell of."""
    entry, resting = (
        order(symbol=symbol, qty=10, stop_loss=95, reason="A stake."),
        order(symbol=symbol, qty=1, limit=50),
    )
    return [
        calls(entry, resting, order(symbol=symbol, qty=900)) | {"reasoning_content": "It may rise."},
        says("Bought, with a stop."),
        calls(order("cancel"), ("get_portfolio", {})),
        says("Cancelled the other."),
    ]


def in_sydney():
    return {"bars": {"BHP": walk(10, weekdays(3))}, "kind": "spot", "calendar": "XASX"}


def split_in_new_york():
    market = {"bars": {"ACME": typed([100, 100, 50, 50], weekdays(4))}, "kind": "spot", "calendar": "XNYS"}
    return market | {"actions": {"ACME": actions(("2025-03-05", 2, 0), ("2025-03-06", 1, 0.5))}, "adjusted": "none"}


def flat_at_a_tenth():
    return {"bars": {"X": typed([(0.1,) * 4] * 9, hours(9))}, "warmup": 7}


def with_research(run_id):
    backtape.resume(run_id, {"model.mcp": RESEARCH}, yes=True)
    return backtape.load(run_id)


def queued_research(run_id):
    spec = {"market": hourly(2), "agent": {"skill": SKILL | {"mcp": ["research"]}}, "model": MODEL | {"mcp": RESEARCH}}
    backtape.submit(spec, run_id=run_id, yes=True)


RESEARCH = {"research": {"command": [sys.executable, "-I", agent_file("research_server.py")]}}
KINDS = ("embedded", "linked", "pictured", "structured", "summed_up", "empty", "failing")
RESEARCHING = [calls(*((f"research__{kind}", {}) for kind in KINDS))]
BLANKS = [
    order(qty=1, limit=""),
    order(qty=1, limit=0, stop=0, take_profit=0, stop_loss=0, leverage=0),
    order(qty=2, limit=None, notional_usd=None),
    order(qty=3, notional_usd=0),
    order(qty=4, order_id=0),
    order(qty=5, symbol="", reason=""),
    order("close", qty=0),
    ("get_bars", {"count": "", "interval": ""}),
    ("get_indicator", {"name": "sma", "period": 0}),
]
UNSUPPORTED = [
    order(qty=1, limit=101, stop=100.5),
    order(qty=1, horoscope=1),
    order("wish"),
    ("get_bars", {"interval": "1mo"}),
    ("get_indicator", {"name": "horoscope"}),
    ("get_horoscope", {}),
]
BLIND = {"blind": True, "blind_news": "masked"}
RECIPES = {
    "skill-prompt-after-fills": skilled(
        lambda: hourly(4), eventful("ETH"), {"rerun": rerun, "extend": extended(lambda: hourly(5))}
    ),
    "skill-blind-prompt-after-fills": skilled(lambda: hourly(4), eventful("ASSET_1"), **BLIND),
    "skill-news-order-and-search": skilled(in_the_news, searches("ETH")),
    "skill-blind-news": skilled(in_the_news, searches("ASSET_1"), **BLIND),
    "skill-repeats-an-order": skilled(
        hourly, [calls(order(qty=1), order(qty=1), order("sell", qty=3), order("sell", qty=3)), calls(order(qty=1))]
    ),
    "skill-empty-closing-reply": skilled(
        hourly, [calls(order(qty=1)), says(""), calls(("get_portfolio", {})), says(None), says(" ")]
    ),
    "skill-blank-optionals": skilled(hourly, [calls(*BLANKS)]),
    "skill-tool-errors": skilled(hourly, [calls(*UNSUPPORTED)]),
    "skill-daily-bars-in-sydney": skilled(in_sydney, [calls(("get_bars", {}), ("get_bars", {"interval": "1d"}))]),
    "skill-through-a-split": skilled(split_in_new_york, [calls(order(qty=11))]),
    "skill-means-of-equal-closes": skilled(
        flat_at_a_tenth, [calls(*(("get_indicator", {"name": name, "period": 3}) for name in ("sma", "bollinger")))]
    ),
    "skill-mcp-results": skilled(
        lambda: hourly(2), RESEARCHING, {"resume": with_research}, {"mcp": ["research"]}, mcp=RESEARCH
    ),
    "skill-mcp-results-to-come": Recipe(queued_research, {"resume": with_research}, in_turn(RESEARCHING)),
}

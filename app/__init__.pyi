# The public interface. `__init__.py` reads this list, and imports each name on first use.
from .api.reading import audit, load, replay, runs, status, verify
from .api.rebuilding import rebuild
from .api.result import Result, RunUnfinishedError
from .api.running import run, run_async
from .api.streaming import stream
from .api.subscribing import subscribe
from .engine.context import Context
from .engine.desk import Verdict
from .engine.indicators import ATR, EMA, MACD, RSI, SMA, VWAP, Bollinger
from .events.errors import BacktapeError, BusError, ConflictError, DamageError, InputError, NotFoundError
from .events.model import ModelSpec
from .events.spec import AgentSpec, BrokerSpec, MarketSpec, RiskSpec, SignalSpec, Spec
from .events.ticks import Bar

__all__ = [
    "ATR",
    "EMA",
    "MACD",
    "RSI",
    "SMA",
    "VWAP",
    "AgentSpec",
    "BacktapeError",
    "Bar",
    "Bollinger",
    "BrokerSpec",
    "BusError",
    "ConflictError",
    "Context",
    "DamageError",
    "InputError",
    "MarketSpec",
    "ModelSpec",
    "NotFoundError",
    "Result",
    "RiskSpec",
    "RunUnfinishedError",
    "SignalSpec",
    "Spec",
    "Verdict",
    "audit",
    "load",
    "rebuild",
    "replay",
    "run",
    "run_async",
    "runs",
    "status",
    "stream",
    "subscribe",
    "verify",
]

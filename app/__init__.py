"""Backtape: an event-sourced backtester for trading agents.

The names in `__all__` are the public interface. Each is imported on first use, which keeps the command line quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

_NAMES_BY_MODULE = {
    "api.reading": ("audit", "load", "replay", "runs", "status", "verify"),
    "api.rebuilding": ("rebuild",),
    "api.result": ("Result", "RunUnfinishedError"),
    "api.running": ("run", "run_async"),
    "api.streaming": ("stream",),
    "api.subscribing": ("subscribe",),
    "engine.context": ("Context",),
    "engine.desk": ("Verdict",),
    "engine.indicators": ("ATR", "EMA", "MACD", "RSI", "SMA", "VWAP", "Bollinger"),
    "events.errors": ("BacktapeError", "BusError", "ConflictError", "DamageError", "InputError", "NotFoundError"),
    "events.model": ("ModelSpec",),
    "events.spec": ("AgentSpec", "BrokerSpec", "MarketSpec", "RiskSpec", "SignalSpec", "Spec"),
    "events.ticks": ("Bar",),
}
_MODULE_BY_NAME = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
__all__ = sorted(_MODULE_BY_NAME)


def __dir__() -> list[str]:
    return __all__


if TYPE_CHECKING:
    from backtape.engine.context import Context as Context
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_BY_NAME:
            raise AttributeError(f"module 'backtape' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(f"backtape.{_MODULE_BY_NAME[name]}"), name)
        return value

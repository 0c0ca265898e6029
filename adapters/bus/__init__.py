"""Backtape on NATS JetStream: `async with connect() as bus`."""

from backtape.adapters.bus.connection import Bus, connect
from backtape.adapters.bus.control import UnreadableStateError
from backtape.adapters.bus.embedded import stop_embedded
from backtape.adapters.bus.follow import Delivery
from backtape.adapters.bus.log import StoredLog, Tail
from backtape.adapters.bus.writer import LogWriter

__all__ = ["Bus", "Delivery", "LogWriter", "StoredLog", "Tail", "UnreadableStateError", "connect", "stop_embedded"]

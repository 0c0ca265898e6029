"""All that affects a run's result, as `run_started` holds it: no path, URL, budget or secret."""

from typing import Any, Literal

from msgspec import Struct

from backtape.events.model import ModelConfig
from backtape.events.spec import BrokerSpec, MarketKind, RiskSpec, SignalSpec

ROUND_THE_CLOCK = "24/7"


class MarketConfig(Struct, frozen=True, kw_only=True):
    symbols: tuple[str, ...]
    start_at: int  # when the first bar after the warm-up opens
    kind: MarketKind = "perp"
    calendar: str = ROUND_THE_CLOCK
    utc_offset_ms: int = 0  # the exchange's standard time: where its days begin and end
    funded: tuple[str, ...] = ()  # the symbols that came with funding rates
    warmup: int = 0
    news_delay_ms: int = 60_000


class AgentConfig(Struct, frozen=True, kw_only=True):
    name: str
    kind: Literal["python", "skill"] = "python"
    source: str | None = None  # the hash of the stored code or skill; None if the code could not be captured
    params: dict[str, Any] = {}
    every_ms: int | None = None
    seed: int = 0


class RunConfig(Struct, frozen=True, kw_only=True):
    market: MarketConfig
    agent: AgentConfig
    broker: BrokerSpec = BrokerSpec()
    risk: RiskSpec = RiskSpec()
    signals: SignalSpec = SignalSpec()
    model: ModelConfig | None = None

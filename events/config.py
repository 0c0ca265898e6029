"""All that affects a run's result, as `run_started` holds it: no path, URL, budget or secret.

These types are apart from the spec's, so that a new key or a new default there changes no stored run.
"""

from typing import Any, Literal

from backtape.events.errors import InputError, did_you_mean
from backtape.events.model import ModelConfig
from backtape.events.rules import FIRST_FORMAT, Rules, needs_a_new_run, rules_of
from backtape.events.sections import Logged, NonNegative, Positive, always, later_keys
from backtape.events.spec import (
    BasisPoints,
    Leverage,
    Lot,
    MakerBasisPoints,
    MarginMode,
    MarginRate,
    MarginTiers,
    MarketKind,
    OnDataEnd,
    Percent,
    VwapBars,
    YearlyPercent,
)

ROUND_THE_CLOCK = "24/7"


class MarketConfig(Logged, frozen=True, kw_only=True):
    symbols: tuple[str, ...]
    start_at: int  # when the first bar after the warm-up opens
    kind: MarketKind = always("perp")
    calendar: str = always(ROUND_THE_CLOCK)
    utc_offset_ms: int = always(0)  # the exchange's standard time
    funded: tuple[str, ...] = always(())  # the symbols that came with funding rates
    warmup: int = always(0)
    news_delay_ms: int = always(60_000)
    # The run's format shapes its ticks, and goes wherever they go: into a fork, an extension or a job's next day.
    format: int = FIRST_FORMAT
    timezone: str | None = None  # round the clock: the zone whose midnights end the days, if not UTC
    marked: tuple[str, ...] = ()  # the symbols that came with mark prices
    tables: tuple[str, ...] = ()  # the names in `market.data`
    on_data_end: OnDataEnd = "hold"

    @property
    def rules(self) -> Rules:
        return rules_of(self.format)


class AgentConfig(Logged, frozen=True, kw_only=True):
    name: str
    kind: Literal["python", "skill"] = always("python")
    source: str | None = always(None)  # the hash of the stored code or skill; None if the code could not be captured
    params: dict[str, Any] = always({})
    every_ms: int | None = always(None)
    every_months: int | None = None  # in place of `every_ms`
    seed: int = always(0)
    files: dict[str, str] = {}  # the hash of each stored file, by its name
    on_failure: Literal["continue", "fail"] = "continue"
    max_failures_in_a_row: int | None = None


class SymbolConfig(Logged, frozen=True, kw_only=True, forbid_unknown_fields=True):
    lot: Lot | None = None
    leverage: Leverage | None = None
    maintenance_margin: MarginRate | None = None
    margin_tiers: MarginTiers | None = None
    maker_bps: MakerBasisPoints | None = None
    taker_bps: BasisPoints | None = None
    min_fee: NonNegative | None = None
    fee_per_unit: NonNegative | None = None
    slippage_bps: BasisPoints | None = None
    slippage_bps_per_million: BasisPoints | None = None
    borrow_rate_pct: YearlyPercent | None = None


class BrokerConfig(Logged, frozen=True, kw_only=True, forbid_unknown_fields=True):
    cash: Positive
    maker_bps: MakerBasisPoints
    taker_bps: BasisPoints
    slippage_bps: BasisPoints
    slippage_bps_per_million: BasisPoints
    leverage: Leverage
    maintenance_margin: MarginRate
    liquidation_penalty_bps: BasisPoints
    lot: Lot | None
    margin: MarginMode = "cross"
    min_fee: NonNegative = 0.0
    fee_per_unit: NonNegative = 0.0
    max_volume_pct: Percent | None = None
    borrow_rate_pct: YearlyPercent = 0.0
    debit_rate_pct: YearlyPercent = 0.0
    cash_rate_pct: YearlyPercent = 0.0
    symbols: dict[str, SymbolConfig] = {}


class RiskConfig(Logged, frozen=True, kw_only=True, forbid_unknown_fields=True):
    check_funds: bool
    max_position_pct: Positive | None
    max_exposure_pct: Positive | None
    max_leverage: Positive | None
    min_notional_usd: NonNegative | None
    daily_loss_pct: Percent | None
    drawdown_pct: Percent | None


class SignalConfig(Logged, frozen=True, kw_only=True, forbid_unknown_fields=True):
    trigger: Literal["vwap", "range"]
    vwap_bars: VwapBars
    await_minutes: Positive
    min_take_profit_pct: Positive | None
    max_take_profit_pct: Positive | None
    min_stop_loss_pct: Positive | None
    max_stop_loss_pct: Positive | None
    min_minutes: Positive | None
    max_minutes: Positive | None


class RunConfig(Logged, frozen=True, kw_only=True):
    market: MarketConfig
    agent: AgentConfig
    broker: BrokerConfig
    risk: RiskConfig
    signals: SignalConfig
    model: ModelConfig | None = always(None)

    @property
    def format(self) -> int:
        return self.market.format

    @property
    def rules(self) -> Rules:
        return self.market.rules


def within_its_format(config: RunConfig) -> RunConfig:
    """Refuses a key that came after the run's format, as a fork or a job's catch-up might bring in."""
    _check_terms(config)
    if config.format == FIRST_FORMAT:
        for name in config.__struct_fields__:
            if (section := getattr(config, name)) and (keys := later_keys(section)):
                raise needs_a_new_run(f"{name}.{keys[0]}")
    return config


def _check_terms(config: RunConfig) -> None:
    for symbol in config.broker.symbols:
        if symbol not in config.market.symbols:
            raise InputError(
                f"broker.symbols.{symbol} gives terms for a symbol that is not in the data. "
                f"{did_you_mean(symbol, config.market.symbols)}"
            )

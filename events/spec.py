"""A backtest as its author describes it. `config.py` holds the part that is logged."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from backtape.events.live import LiveSpec
from backtape.events.model import ModelSpec
from backtape.events.sections import NonNegative, Positive, Section

MarketKind = Literal["perp", "spot", "margin"]
OnDataEnd = Literal["hold", "close"]
BasisPoints = Annotated[float, Meta(ge=0, le=5_000)]
MakerBasisPoints = Annotated[float, Meta(ge=-100, le=5_000)]
Percent = Annotated[float, Meta(gt=0, le=100)]
Leverage = Annotated[float, Meta(ge=1, le=1_000)]
MarginRate = Annotated[float, Meta(ge=0, lt=1)]
Lot = Annotated[float, Meta(ge=1e-12, le=1e12)]
YearlyPercent = Annotated[float, Meta(ge=0, le=10_000)]
MarginMode = Literal["cross", "isolated"]
MarginTiers = tuple[tuple[NonNegative, MarginRate], ...]  # from this notional, this maintenance rate
VwapBars = Annotated[int, Meta(ge=1, le=10_000)]


class TableSpec(Section, frozen=True, kw_only=True):
    """A `[market.data.NAME]` section: any table whose rows became known over time."""

    source: Any
    known_at: str = "known_at"  # the column
    delay: str = "0s"
    timezone: str | None = None  # of times and dates that name none; the market's when absent


class MarketSpec(Section, frozen=True, kw_only=True):
    """A source is a path, a glob, a DataFrame or a list of these, or a table of them by symbol."""

    bars: Any = None
    funding: Any = None
    news: Any = None
    actions: Any = None  # splits and cash dividends
    mark: Any = None  # bars of mark prices
    data: dict[str, TableSpec] = field(default_factory=dict)
    benchmark: Any = None  # a symbol of the run, or a source; buy-and-hold when absent
    kind: MarketKind = "perp"
    calendar: str = "24/7"
    start: date | datetime | str | None = None
    end: date | datetime | str | None = None
    warmup: Annotated[int, Meta(ge=0, le=10_000_000)] = 0
    news_delay: str = "60s"
    on_data_end: OnDataEnd = "hold"
    # How to read the sources. Each is worked out from the data when absent.
    timezone: str | None = None  # of bar and funding times that name none
    news_timezone: str | None = None
    stamp: Literal["open", "close"] | None = None
    interval: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    columns: dict[str, str | int] = field(default_factory=dict)
    adjusted: Literal["none", "splits", "all"] | None = None
    funding_unit: Literal["fraction", "percent", "bps"] | None = None
    on_bad_row: Literal["error", "skip"] = "error"
    price_scale: Positive | None = None  # what the files' prices are multiplied by
    where: dict[str, str | int | float | bool | list[str | int | float]] = field(default_factory=dict)
    trust_actions: bool = False  # takes a split or dividend as listed, though the prices speak against it


class SymbolSpec(Section, frozen=True, kw_only=True, omit_defaults=True):
    """A `[broker.symbols.NAME]` section: the terms on which one symbol differs from `[broker]`."""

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


class BrokerSpec(Section, frozen=True, kw_only=True):
    """The `[broker]` section: starting cash, costs and margin."""

    cash: Positive = 10_000.0
    maker_bps: MakerBasisPoints = 1.5
    taker_bps: BasisPoints = 4.5
    slippage_bps: BasisPoints = 0.0
    slippage_bps_per_million: BasisPoints = 5.0
    leverage: Leverage = 1.0
    maintenance_margin: MarginRate = 0.0125
    liquidation_penalty_bps: BasisPoints = 50.0
    lot: Lot | None = None
    margin: MarginMode = "cross"
    min_fee: NonNegative = 0.0
    fee_per_unit: NonNegative = 0.0
    max_volume_pct: Percent | None = None
    borrow_rate_pct: YearlyPercent = 0.0
    debit_rate_pct: YearlyPercent = 0.0
    cash_rate_pct: YearlyPercent = 0.0
    symbols: dict[str, SymbolSpec] = field(default_factory=dict)


class RiskSpec(Section, frozen=True, kw_only=True):
    """The `[risk]` section. Each limit is off until it is set."""

    check_funds: bool = True
    max_position_pct: Positive | None = None
    max_exposure_pct: Positive | None = None
    max_leverage: Positive | None = None
    min_notional_usd: NonNegative | None = None
    daily_loss_pct: Percent | None = None
    drawdown_pct: Percent | None = None


class SignalSpec(Section, frozen=True, kw_only=True):
    """The `[signals]` section: how signals exit, and which are refused."""

    trigger: Literal["vwap", "range"] = "vwap"
    vwap_bars: VwapBars = 5
    await_minutes: Positive = 60.0
    min_take_profit_pct: Positive | None = None
    max_take_profit_pct: Positive | None = None
    min_stop_loss_pct: Positive | None = None
    max_stop_loss_pct: Positive | None = None
    min_minutes: Positive | None = None
    max_minutes: Positive | None = None


class AgentSpec(Section, frozen=True, kw_only=True):
    """The `[agent]` section: who decides, and how often."""

    python: Any = None  # "file.py:Class", or from Python an agent class or object
    skill: Any = None  # a skill file, or from Python a skill
    params: dict[str, Any] = field(default_factory=dict)
    every: str | None = None
    seed: Annotated[int, Meta(ge=0, lt=2**63)] = 0
    files: Any = ()  # paths; each is stored with the run, and read through ctx.file
    on_failure: Literal["continue", "fail"] = "continue"
    max_failures_in_a_row: Annotated[int, Meta(ge=1, lt=2**63)] | None = None


class Spec(Section, frozen=True, kw_only=True):
    """All that a run needs, with the sections and keys of a spec file."""

    market: MarketSpec
    agent: AgentSpec = AgentSpec()
    broker: BrokerSpec = BrokerSpec()
    risk: RiskSpec = RiskSpec()
    signals: SignalSpec = SignalSpec()
    model: ModelSpec | None = None
    models: tuple[ModelSpec, ...] = ()
    live: LiveSpec | None = None

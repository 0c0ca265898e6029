"""The events of a run's log."""

from decimal import Decimal
from typing import Any, Literal

from msgspec import Struct

from backtape.events.actions import Action, Side
from backtape.events.base import Event
from backtape.events.calls import Call
from backtape.events.config import RunConfig

OrderKind = Literal["market", "limit", "stop", "take_profit", "stop_loss", "stop_limit", "trailing_stop", "target"]
SignalSide = Literal["long", "short"]
CloseReason = Literal["take_profit", "stop_loss", "time_expired", "liquidated", "closed_by_agent", "paid_out"]
FeatureValue = bool | int | float | Literal["inf", "-inf"] | None  # None is NaN
FeaturesRead = dict[str, dict[str, FeatureValue]]  # by symbol, and then by column


class RunStarted(Event, frozen=True, kw_only=True, tag="run_started"):
    format: int
    config: RunConfig


class TicksReplayed(Event, frozen=True, kw_only=True, tag="ticks_replayed"):
    segment: str
    ticks: int
    first_at: int
    last_at: int
    warmup: bool = False


class FeaturesComputed(Event, frozen=True, kw_only=True, tag="features_computed"):
    """From this tick up to `through`, the agent's features are those of the history that ends at `through`."""

    through: int
    wakes: tuple[int, ...] | None = None  # the ticks at which `wake` is true; None without such a column


class Point(Struct, frozen=True, omit_defaults=True):
    name: str
    value: float | None  # None is a gap in the line
    symbol: str | None = None
    pane: str = "price"


class Plotted(Event, frozen=True, kw_only=True, tag="plotted"):
    points: tuple[Point, ...]


class Frame(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A call in the agent's own code. `file` is relative to the agent's folder."""

    function: str
    file: str | None = None
    line: int | None = None
    source: str | None = None


class Decision(Event, frozen=True, kw_only=True, tag="decision"):
    actions: tuple[Action, ...] = ()
    notes: tuple[str, ...] = ()
    note_fields: tuple[dict[str, Any], ...] = ()  # one for each note, if any of them has fields
    features: FeaturesRead = {}


class DecisionFailed(Event, frozen=True, kw_only=True, tag="decision_failed"):
    error: str
    raw_reply: str | None = None
    frames: tuple[Frame, ...] = ()  # outermost first
    features: FeaturesRead = {}


class ActionRejected(Event, frozen=True, kw_only=True, tag="action_rejected"):
    action: int  # its index in this tick's decision
    rule: str
    reason: str


class OrderPlaced(Event, frozen=True, kw_only=True, tag="order_placed"):
    order_id: int
    symbol: str
    side: Side
    kind: OrderKind
    qty: Decimal
    price: Decimal | None = None  # the limit or the trigger
    take_profit: Decimal | None = None
    stop_loss: Decimal | None = None
    leverage: Decimal | None = None
    reduce_only: bool = False
    action: int | None = None  # its index in this tick's decision, if the agent placed it
    parent_id: int | None = None  # the entry order, if this is one of its exits
    limit: Decimal | None = None  # a stop-limit's, until it is triggered
    take_profit_pct: Decimal | None = None
    stop_loss_pct: Decimal | None = None
    trail_pct: Decimal | None = None  # a trailing stop's own distance, or that of the one which an entry brings
    whole_position: bool = False  # an exit for the position, whatever its size becomes
    # A target has one of these two, and is sized at its fill: its `side` and `qty` are as of the last close.
    target_weight: Decimal | None = None
    target_qty: Decimal | None = None
    band: Decimal | None = None
    expires_at: int | None = None
    tag: str | None = None


class OrderChanged(Event, frozen=True, kw_only=True, tag="order_changed"):
    order_id: int
    symbol: str
    reason: Literal["triggered", "resized", "trailed"]
    qty: Decimal
    price: Decimal | None  # None for a stop that has fired, and now waits like a market order


class OrderCancelled(Event, frozen=True, kw_only=True, tag="order_cancelled"):
    order_id: int
    symbol: str
    reason: str
    detail: str = ""
    action: int | None = None


class Fill(Event, frozen=True, kw_only=True, tag="fill"):
    order_id: int
    symbol: str
    side: Side
    qty: Decimal
    price: Decimal
    fee: Decimal  # with the penalty, for a liquidation
    slippage: Decimal  # in cash; already in the price
    kind: OrderKind | Literal["liquidation", "data_end"]
    liquidity: Literal["maker", "taker"]
    filled_at: int  # the bar's open for a fill there, else its close: the moment inside a bar is unknown
    leverage: Decimal | None = None
    ambiguous: bool = False
    remaining: Decimal | None = None  # what is left of the order, which stays open
    tag: str | None = None


class Funding(Event, frozen=True, kw_only=True, tag="funding"):
    symbol: str
    rate: float
    qty: Decimal
    price: Decimal
    amount: Decimal  # the change in cash
    settled_at: int


class Liquidation(Event, frozen=True, kw_only=True, tag="liquidation"):
    order_id: int  # that of the fill which follows
    symbol: str
    qty: Decimal
    price: Decimal
    penalty: Decimal


class Shortfall(Event, frozen=True, kw_only=True, tag="shortfall"):
    """A loss beyond the account's equity, or beyond an isolated position's margin, which the venue bears."""

    amount: Decimal
    symbol: str | None = None  # the isolated position


class Split(Event, frozen=True, kw_only=True, tag="split"):
    symbol: str
    ratio: Decimal
    odd_lot: Decimal | None = None  # the part of a lot that was settled in cash, in new shares; negative if short
    price: Decimal | None = None  # at which it was


class Dividend(Event, frozen=True, kw_only=True, tag="dividend"):
    symbol: str
    per_share: Decimal
    amount: Decimal  # the change in cash


class Interest(Event, frozen=True, kw_only=True, tag="interest"):
    """For the `days` since the close at `since`, on the balance and the short positions of that close."""

    since: int
    days: int
    balance: Decimal  # cash, less the value of the short positions
    borrow_fees: dict[str, Decimal] = {}
    amount: Decimal  # the change in cash, with the fees


class Halted(Event, frozen=True, kw_only=True, tag="halted"):
    limit: Literal["daily_loss_pct", "drawdown_pct"]
    until: int | None  # the last moment of the halt; None is the rest of the run


class SignalScheduled(Event, frozen=True, kw_only=True, tag="signal_scheduled"):
    signal_id: int  # that of its entry order
    symbol: str
    side: SignalSide
    qty: Decimal
    entry: Decimal | None  # None is the next open
    take_profit: Decimal
    stop_loss: Decimal
    minutes: Decimal


class SignalOpened(Event, frozen=True, kw_only=True, tag="signal_opened"):
    signal_id: int
    symbol: str
    price: Decimal
    filled_at: int


class SignalClosed(Event, frozen=True, kw_only=True, tag="signal_closed"):
    signal_id: int
    symbol: str
    reason: CloseReason
    price: Decimal
    filled_at: int


class SignalCancelled(Event, frozen=True, kw_only=True, tag="signal_cancelled"):
    signal_id: int
    symbol: str
    reason: str


class RunForked(Event, frozen=True, kw_only=True, tag="run_forked"):
    """From the next tick on, the run has this config."""

    config: RunConfig


class RunStopping(Event, frozen=True, kw_only=True, tag="run_stopping"):
    """From here the agent is not asked, and the run completes once no signal is open."""


class RunCompleted(Event, frozen=True, kw_only=True, tag="run_completed"):
    ticks: int
    decisions: int  # how often the agent was asked, silent holds included
    cash: Decimal
    equity: Decimal


class RunExtended(Event, frozen=True, kw_only=True, tag="run_extended"):
    """The run goes on over newer data after a `run_completed`."""


# What people do to a run between two ticks. Replay takes these as given, like ticks and decisions.
Turn = RunForked | RunStopping | RunExtended

RunEvent = (
    RunStarted
    | TicksReplayed
    | FeaturesComputed
    | Plotted
    | Call
    | Decision
    | DecisionFailed
    | ActionRejected
    | OrderPlaced
    | OrderChanged
    | OrderCancelled
    | Fill
    | Funding
    | Liquidation
    | Shortfall
    | Split
    | Dividend
    | Interest
    | Halted
    | SignalScheduled
    | SignalOpened
    | SignalClosed
    | SignalCancelled
    | Turn
    | RunCompleted
)

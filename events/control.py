"""What happens to a run rather than in it. None of this is in the digest."""

from typing import Literal

from msgspec import Struct

from backtape.events.base import STORE_VERSION
from backtape.events.benchmark import Benchmark
from backtape.events.config import RunConfig
from backtape.events.live import LivePlan
from backtape.events.model import ModelSpec
from backtape.events.rules import FIRST_FORMAT
from backtape.events.run import Turn
from backtape.events.sections import always
from backtape.events.ticks import Waiting

Status = Literal[
    "queued",
    "loading",
    "running",
    "computing_metrics",
    "complete",
    "error",
    "cancel_requested",
    "cancelled",
    "paused",
    "damaged",  # only ever shown: a stored state keeps its status, beside `damage`
]
HELD: tuple[Status, ...] = ("loading", "running", "computing_metrics", "cancel_requested")
SETTLED: tuple[Status, ...] = ("complete", "error", "cancelled", "paused", "damaged")
LOCAL_USER = "owner"
REBUILT_LABEL = "rebuilt"  # on a run of which no control event was left, so that its user and labels are unknown


class SegmentRef(Struct, frozen=True, omit_defaults=True):
    name: str
    ticks: int
    first_at: int
    last_at: int
    warmup: bool = False


class Plan(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """All that a run has yet to do, stored before it starts, so that resuming it needs no file."""

    format: int = always(FIRST_FORMAT)  # its config's, where an earlier release can find it
    config: RunConfig
    segments: tuple[SegmentRef, ...]
    turns: tuple[Turn, ...] = ()
    warnings: tuple[str, ...] = ()  # from reading the data
    live: LivePlan | None = None  # a paper run's feed, which goes on after `segments`
    benchmark: Benchmark | None = None
    waiting: Waiting | None = None  # for an extension
    sources: tuple[str, ...] = ()  # what the data was read from, for people: "bars: btc.csv"
    recost_of: str | None = None  # the run whose agent made the decisions, if they are played under other costs


class Owner(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One claim on a run. The id is new for each claim."""

    id: str
    host: str
    pid: int
    process_started_at: int  # tells the process from a later one with its pid
    worker: str | None = None  # None in the foreground


class RunState(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A control event. Each holds the whole state, so the last on its subject is all that a reader needs."""

    type: Literal["created", "queued", "claimed", "status", "progress", "removed"]
    format: int = always(STORE_VERSION)
    run_id: str
    status: Status
    at: int  # wall-clock time; from an owner it is also a heartbeat
    created_at: int
    started_at: int | None = None
    finished_at: int | None = None
    plan: str | None = None  # the hash of the stored plan; None while the run is being copied or removed
    agent: str = ""
    owner: Owner | None = None
    ticks_done: int = 0
    ticks_total: int = 0
    decisions: int = 0
    spent_usd: float | None = 0.0  # on the model calls in its log; None if the price of one is unknown
    seconds_left: float | None = None  # at the pace so far
    through_at: int | None = None  # the last tick whose events are all durable
    events: int = 0  # with `digest`, reveals a lost tail
    digest: str | None = None
    error: str | None = None
    stop_requested: bool = False
    deaths: int = 0  # workers that died holding it
    user: str = LOCAL_USER
    imported: bool = False  # its code is someone else's, and runs only with consent
    model: ModelSpec | None = None  # where the model is reached, and what may be spent on it
    agent_folder: str | None = None  # where the agent's file was, for agents that read files beside it
    labels: dict[str, str] = {}
    versions: dict[str, str] = {}  # of Python and the packages that the agent imported, where it last ran
    creation: str = ""  # tells this run from others that had its id; see `provenance_of`
    damage: str | None = None  # what was wrong with its stored bytes when they were last read
    plan_lost: bool = False  # the plan was rebuilt from an unfinished log, and so ends early

"""What an export holds besides its events, ticks and agent. It has no room for a URL, key, folder or user."""

from msgspec import Struct
from msgspec.structs import replace

from backtape.events.control import Plan

MANIFEST = "backtape.json"
EVENTS = "events.jsonl"


def ticks_member(name: str) -> str:
    return f"ticks/{name}.jsonl"


def blob_member(name: str) -> str:
    return f"blobs/{name}"


def portable(plan: Plan) -> Plan:
    """Without a paper run's URL, or its place in a stream that is not where the plan is going."""
    if (live := plan.live) is None:
        return plan
    checkpoint = replace(live.checkpoint, stream="", position=0)
    return replace(plan, live=replace(live, spec=replace(live.spec, url=None), checkpoint=checkpoint))


class Stamp(Struct, frozen=True, kw_only=True):
    """The fields that a manifest has in every format version."""

    format: int
    run_id: str


class Manifest(Stamp, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    digest: str | None
    events: int
    through_at: int  # the time up to which the log is whole; an import proves it
    plan: Plan
    versions: dict[str, str] = {}  # of Python and the packages that the agent imported, where it last ran

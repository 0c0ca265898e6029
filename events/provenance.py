"""What each stored event says of its run, in headers, so that a subscriber need look nothing up."""

from typing import NamedTuple

from backtape.events.control import RunState

# The first of these labels that a run has gives its origin. A fork inherits `imported_from`, so that comes last.
ORIGIN_LABELS = {
    "ask_of": "ask",
    "recost_of": "recost",
    "forked_from": "fork",
    "repeat": "repeat",
    "sweep": "sweep",
    "job": "job",
    "paper": "paper",
    "imported_from": "import",
}
PLAIN_ORIGIN = "run"


class Provenance(NamedTuple):
    creation: str  # new each time that a run id is taken
    origin: str


def provenance_of(state: RunState) -> Provenance:
    """A run of the first release has no `creation`, and is known by the time at which it was created."""
    origin = next((origin for label, origin in ORIGIN_LABELS.items() if label in state.labels), PLAIN_ORIGIN)
    return Provenance(state.creation or f"{state.created_at:016x}", origin)

"""The errors that users meet. Each message names the place, the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches

RESTORE = "Bring it back with `backtape restore`, or import an export of the run."


class BacktapeError(Exception):
    """The base of every error that Backtape raises on purpose."""


class InputError(BacktapeError, ValueError):
    """A mistake in a spec, file, agent or argument. Nothing was started."""


class NotFoundError(InputError):
    """The named run, job or skill does not exist."""


class ConflictError(InputError):
    """The request does not fit the run's present state, or its id is taken."""


class BusError(BacktapeError):
    """The NATS server is unreachable, too old or full, or it refused a request."""


class StoreFullError(BusError):
    """The server's disk, or its share of it, has no room for a write."""


class FencedError(BacktapeError):
    """Another writer has taken over the run."""


class DamageError(BacktapeError):
    """Stored bytes were changed, lost or reordered."""

    def __init__(self, message: str, *, seq: int | None = None, segment: str | None = None) -> None:
        super().__init__(message)
        self.seq = seq
        self.segment = segment


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest known one, or else all of them."""
    choices = sorted(known)
    if nearest := get_close_matches(word, choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    more = ", ..." if len(choices) > 20 else "."
    return f"Choose from: {', '.join(choices[:20])}{more}"

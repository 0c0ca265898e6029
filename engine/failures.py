"""An agent's failure as text for the log: the same on every machine."""

import re
from collections.abc import Iterable, Iterator

from backtape.events.run import DecisionFailed, Frame

_MAX_ERROR_LENGTH = 2_000
_ADDRESS = re.compile(r"(?<= at )0x[0-9a-fA-F]+")
_URL = re.compile(r"\b[a-z][a-z0-9+]*://[^\s'\")]+")
_FOLDERS = re.compile(r"(?<![\w>/])(?:[A-Za-z]:)?(?:[/\\]+[^\s/\\'\":]+)+[/\\]+(?=[^\s/\\])")


class DecisionError(Exception):
    """A failure whose text is already fit for the log, with the model's reply if one caused it."""

    def __init__(self, error: str, raw_reply: str | None = None, frames: tuple[Frame, ...] = ()) -> None:
        super().__init__(error)
        self.error = error
        self.raw_reply = raw_reply
        self.frames = frames


def encodable(text: str) -> str:
    """JSON cannot carry a lone surrogate."""
    return text.encode(errors="backslashreplace").decode()


def describe(error: BaseException) -> str:
    """Without the addresses, URLs and folders that would differ between runs or give away a secret."""
    try:
        message = str(error)
    except Exception:
        message = ""
    message = _FOLDERS.sub("", _URL.sub("<url>", _ADDRESS.sub("0x", message[:_MAX_ERROR_LENGTH])))
    return encodable(f"{type(error).__name__}: {message}" if message else type(error).__name__)


def failure_event(at: int, error: BaseException) -> DecisionFailed:
    if isinstance(error, DecisionError):
        return DecisionFailed(at=at, error=error.error, raw_reply=error.raw_reply, frames=error.frames)
    return DecisionFailed(at=at, error=describe(error))


def place_of(frame: Frame) -> str:
    return f"{frame.file}, line {frame.line}" if frame.file else frame.function


def failure_text(failure: DecisionFailed) -> str:
    """The error with the innermost line of the agent's own code, on one line."""
    if not failure.frames:
        return failure.error
    last = failure.frames[-1]
    return f"{failure.error} (in {place_of(last)}{'' if last.file or not last.source else f': {last.source}'})"


def traceback_lines(frames: Iterable[Frame]) -> Iterator[str]:
    for frame in frames:
        yield f"{place_of(frame)}, in {frame.function}" if frame.file else f"in {frame.function}"
        if frame.source:
            yield f"  {frame.source}"

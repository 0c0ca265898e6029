"""An agent's failure as text for the log: the same on every machine."""

import re
from traceback import walk_tb

from backtape.events.run import DecisionFailed

AGENT_FILE_PREFIX = "<agent>/"
_MAX_ERROR_LENGTH = 2_000
_ADDRESS = re.compile(r"(?<= at )0x[0-9a-fA-F]+")
_URL = re.compile(r"\b[a-z][a-z0-9+]*://[^\s'\")]+")
_FOLDERS = re.compile(r"(?<![\w>/])(?:[A-Za-z]:)?(?:[/\\]+[^\s/\\'\":]+)+[/\\]+(?=[^\s/\\])")


class DecisionError(Exception):
    """A failure whose text is already fit for the log, with the model's reply if one caused it."""

    def __init__(self, error: str, raw_reply: str | None = None) -> None:
        super().__init__(error)
        self.error = error
        self.raw_reply = raw_reply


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
        return DecisionFailed(at=at, error=error.error, raw_reply=error.raw_reply)
    return DecisionFailed(at=at, error=describe(error))


def place_of(error: BaseException) -> str | None:
    """The innermost line of the agent's own files. Not logged: a live object's lines are numbered otherwise."""
    places = [
        f"{frame.f_code.co_filename.removeprefix(AGENT_FILE_PREFIX)}, line {line}"
        for frame, line in walk_tb(error.__traceback__)
        if frame.f_code.co_filename.startswith(AGENT_FILE_PREFIX)
    ]
    return places[-1] if places else None

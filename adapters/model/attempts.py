"""One request's outcome, and what to do about it: accept it, wait and retry, give up, or stop the run."""

import math
import random
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, Literal, NamedTuple

from backtape.engine.model.replies import message_of
from backtape.engine.model.responses_api import is_response

Course = Literal["accept", "retry", "give_up", "bad_key", "no_credit", "not_found", "too_long", "needs_responses"]

_FIRST_WAIT_S = 0.5
_LONGEST_WAIT_S = 30.0
_MAX_MESSAGE_LENGTH = 300
_URL = re.compile(r"\bhttps?://[^\s'\")]+")
_BAD_KEY = re.compile(r"api[ _-]?key", re.IGNORECASE)
_NO_CREDIT = re.compile(
    r"credit balance|insufficient[ _](balance|credit|funds|quota)|billing_hard_limit", re.IGNORECASE
)
_MODERATED = re.compile(r"moderation|flagged", re.IGNORECASE)
_TOO_LONG = re.compile(
    r"context_length_exceeded|exceed_context_size|maximum (context|prompt) length|(prompt|input) is too long"
    r"|exceeds? (the )?(model's )?(available |maximum )?context|input token count.{0,40}exceeds"
    r"|longer than the (maximum model|model's context) length|reduce the length of the messages",
    re.IGNORECASE,
)
_NEEDS_RESPONSES = re.compile(r"v1/responses|responses api", re.IGNORECASE)
_RETRY_DELAY = re.compile(r"""retryDelay\\*['"]: ?\\*['"](\d{1,9}(?:\.\d+)?)s""")


class Attempt(NamedTuple):
    course: Course
    error: str | None = None
    body: Any = None
    retry_after_s: float | None = None


def judged(status: int, body: Any, headers: Mapping[str, str], tells_unfit: bool = True) -> Attempt:
    """Without `tells_unfit`, a request that is too long or on the wrong API is a failure like any other."""
    error = body[0] if isinstance(body, list) and body else body
    error = error.get("error") if isinstance(error, dict) else None
    if status < 300:
        if not error or (message_of(body) is not None and not is_response(body)):
            return Attempt("accept", body=body)
        # OpenRouter reports an upstream failure inside a 200.
        code = str(error.get("code")) if isinstance(error, dict) else ""
        status = int(code) if re.fullmatch("[45][0-9][0-9]", code) else 502
    message = error.get("message") if isinstance(error, dict) else error
    said = f": {_URL.sub('<url>', message)[:_MAX_MESSAGE_LENGTH]}" if isinstance(message, str) and message else ""
    complaint = str(error or body)
    return Attempt(
        _course(status, complaint, tells_unfit), f"HTTP {status}{said}", body, _retry_after_s(headers, complaint)
    )


def _course(status: int, complaint: str, tells_unfit: bool) -> Course:
    if status == 402 or (status in (400, 403, 429) and _NO_CREDIT.search(complaint)):
        return "no_credit"
    if status == 401 or (status == 400 and _BAD_KEY.search(complaint)):
        return "bad_key"
    if status == 403 and not _MODERATED.search(complaint):
        return "bad_key"
    if tells_unfit and status in (400, 413, 422, 500) and _TOO_LONG.search(complaint):
        return "too_long"
    if tells_unfit and status in (400, 404) and _NEEDS_RESPONSES.search(complaint):
        return "needs_responses"
    if status == 404:
        return "not_found"
    return "retry" if status in (408, 409, 429) or status >= 500 else "give_up"


def _retry_after_s(headers: Mapping[str, str], complaint: str) -> float | None:
    for name, unit_s in (("retry-after-ms", 0.001), ("retry-after", 1)):
        with suppress(ValueError):
            if 0 <= (wait_s := float(headers.get(name, "")) * unit_s) < math.inf:
                return wait_s
    with suppress(ValueError, OverflowError):
        return max(parsedate_to_datetime(headers.get("retry-after", "")).timestamp() - time.time(), 0)
    return float(found[1]) if (found := _RETRY_DELAY.search(complaint)) else None  # Gemini's is in the body


def wait_s(attempt: Attempt, retries_so_far: int) -> float:
    """Jitter keeps runs that failed together from coming back together."""
    if attempt.retry_after_s is not None:
        return attempt.retry_after_s
    return float(min(_FIRST_WAIT_S * 2**retries_so_far, _LONGEST_WAIT_S) * random.uniform(0.75, 1))

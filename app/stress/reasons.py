"""Why a request failed, in a few words that are safe to print and store."""

import os
import re

from backtape.adapters.faults import InjectedFaultError

_MAX_READ_CHARACTERS = 2_000
_MAX_REASON_CHARACTERS = 200
_SHORTEST_SECRET = 6
_SECRET_NAME = re.compile(r"key|token|secret|passw|credential|auth|cookie", re.IGNORECASE)
_SECRET_TEXT = re.compile(r"(?<=://)\S*(?=@)|(?<=\?)[^\s=]+=[^\s'\"]*|(?<=Bearer )[^\s'\"]+|(?<=Basic )[^\s'\"]+")


class RequestFailedError(Exception):
    """Raised by a ready target. Its text holds nothing from the request or the reply."""


class Reasons:
    """Users' exceptions may quote anything, so what looks like a credential is taken out of them."""

    def __init__(self) -> None:
        secrets = (value for name, value in os.environ.items() if _SECRET_NAME.search(name))
        self._secrets = sorted((value for value in secrets if len(value) >= _SHORTEST_SECRET), key=len, reverse=True)

    def of(self, error: BaseException) -> str:
        if isinstance(error, RequestFailedError | InjectedFaultError):
            return str(error)
        try:
            text = str(error)
        except Exception:  # a broken __str__
            text = ""
        for secret in self._secrets:
            text = text.replace(secret, "***")
        text = " ".join(_SECRET_TEXT.sub("***", text[:_MAX_READ_CHARACTERS]).split())
        reason = f"{type(error).__name__}: {text}" if text else type(error).__name__
        return reason[:_MAX_REASON_CHARACTERS].encode(errors="replace").decode()

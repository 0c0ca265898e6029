"""Every refusal as one kind of JSON body, with the field at fault."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from itertools import takewhile
from typing import Any

from fastapi import Response
from fastapi.exceptions import RequestValidationError
from msgspec import Struct
from starlette.exceptions import HTTPException

from backtape.adapters.logs import get_logger
from backtape.events.errors import (
    BacktapeError,
    BusError,
    ConflictError,
    DamageError,
    FencedError,
    InputError,
    NotFoundError,
)
from backtape.web.answers import answer

_MAX_DETAIL = 2_000
_UNION_MEMBER = re.compile(r"(constrained-)?(str|int|float)|\w+\[.*\]")  # pydantic puts these among a field's names


class Problem(Struct, frozen=True, kw_only=True):
    """Why a request was refused. `field` is the part of the request to change, if it is one part."""

    code: str
    detail: str
    field: str | None


class RefusalError(BacktapeError):
    def __init__(self, status: int, code: str, detail: str, field: str | None = None) -> None:
        super().__init__(status, code, detail, field)  # all of them, so that it survives pickling
        self.status, self.code, self.detail, self.field = status, code, detail, field

    def __str__(self) -> str:
        return self.detail


def invalid(field: str, detail: str) -> RefusalError:
    return RefusalError(422, "invalid", detail, field)


@contextmanager
def blaming(field: str, settings: Iterable[str] = ()) -> Iterator[None]:
    """Lays a mistake found inside at `field`, or at the one of the request's `settings` that it names."""
    try:
        yield
    except ConflictError:
        raise
    except InputError as error:
        if isinstance(error, NotFoundError):
            raise RefusalError(404, "not_found", str(error), field) from None
        message = str(error)
        named = [key for key in settings if key in message or repr(key.rpartition(".")[2]) in message]
        raise invalid(f"settings.{max(named, key=len)}" if named else field, message) from None


def refusal_of(error: BaseException) -> RefusalError:
    match error:
        case RefusalError():
            return error
        case RequestValidationError():
            places = [(_field(each["loc"], each["type"]), _complaint(each)) for each in error.errors()]
            return invalid(places[0][0], " ".join(f"{field}: {message}." for field, message in places[:10]))
        case HTTPException():
            return RefusalError(error.status_code, HTTPStatus(error.status_code).name.lower(), f"{error.detail}.")
        case NotFoundError():
            return RefusalError(404, "not_found", str(error))
        case ConflictError() | FencedError():
            return RefusalError(409, "conflict", str(error))
        case DamageError():
            return RefusalError(409, "damaged", str(error))
        case BusError():
            get_logger().error("bus_unavailable", error=str(error))  # it names addresses, which are the owner's affair
            return bus_unavailable()
        case BacktapeError():
            return RefusalError(422, "invalid", str(error))
    get_logger().error("request_crashed", exc_info=error)
    return RefusalError(500, "internal", "Backtape itself failed. The server's log has the details.")


def bus_unavailable() -> RefusalError:
    return RefusalError(503, "unavailable", "The bus is down or full. Try again shortly; the server's log says why.")


def refuse(refusal: RefusalError, headers: Mapping[str, str] | None = None) -> Response:
    usual = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "5"}, 503: {"Retry-After": "5"}}
    field = refusal.field and _printable(refusal.field)
    problem = Problem(code=refusal.code, detail=_printable(refusal.detail), field=field)
    return answer(problem, refusal.status, {**usual.get(refusal.status, {}), **(headers or {})})


def _field(location: tuple[str | int, ...], kind: str) -> str:
    names = takewhile(lambda name: not _UNION_MEMBER.fullmatch(name), map(str, location[2:]))
    return "body" if kind == "json_invalid" or len(location) < 2 else ".".join([str(location[1]), *names])


def _complaint(error: Mapping[str, Any]) -> str:
    is_an_id = error["type"] == "string_pattern_mismatch" and error["loc"][0] == "path"
    return "there is none by that name, since an id has only letters, digits, - and _" if is_an_id else error["msg"]


def _printable(text: str) -> str:
    return text[:_MAX_DETAIL].encode(errors="replace").decode()

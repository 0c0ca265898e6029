"""JSON answers, encoded by msgspec, and their schemas for the OpenAPI document."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar

import msgspec
from fastapi import Depends, Query, Response
from msgspec import Struct

T = TypeVar("T")

MAX_PAGE = 10_000
TYPE_KEY = "x-answer-type"
answer_types: list[Any] = []
encoded = msgspec.json.encode


def answer(body: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """`body` may be JSON bytes that a helper has encoded already."""
    content = body if isinstance(body, bytes) else encoded(body)
    return Response(content, status, headers, "application/json")


def documented(body_type: Any, description: str = "Success") -> dict[str, Any]:
    """An entry of a route's `responses`. The schema is filled in when the document is first asked for."""
    answer_types.append(body_type)
    return {"description": description, "content": {"application/json": {"schema": {TYPE_KEY: len(answer_types) - 1}}}}


class Page(Struct, Generic[T], frozen=True, kw_only=True):
    items: list[T]
    total: int
    limit: int
    offset: int


@dataclass(frozen=True)
class Window:
    limit: int
    offset: int

    def cut(self, rows: Sequence[T]) -> Sequence[T]:
        return rows[self.offset : self.offset + self.limit]

    def page(self, rows: Sequence[T]) -> Page[T]:
        return self.holding(self.cut(rows), len(rows))

    def holding(self, items: Sequence[T], total: int) -> Page[T]:
        return Page(items=list(items), total=total, limit=self.limit, offset=self.offset)


async def _window(
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE, description="The most items to return.")] = 100,
    offset: Annotated[int, Query(ge=0, le=10**12, description="How many items to skip.")] = 0,
) -> Window:
    return Window(limit, offset)


Paging = Annotated[Window, Depends(_window)]
# As text, because the usual reading of a date would take any number for a timestamp.
Date = Annotated[str | None, Query(pattern=r"^([0-9]{4}-[0-9]{2}-[0-9]{2})?$", description="Like 2025-10-01.")]

"""What every section of a spec shares."""

from typing import Annotated

from msgspec import Meta, Struct

Positive = Annotated[float, Meta(gt=0, le=1e15)]
NonNegative = Annotated[float, Meta(ge=0, le=1e15)]


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass

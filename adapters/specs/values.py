"""Single values from TOML, JSON or Python: their plain form, and how a message shows them."""

import json
import math
import os
from collections.abc import Mapping
from datetime import date, time
from decimal import Decimal
from typing import Any

from backtape.events.errors import InputError

MAX_DEPTH = 32
_SHOWN_CHARACTERS = 60


def plain(value: Any) -> Any:
    """A numpy scalar or a Decimal as the built-in value that it stands for. Anything else is unchanged."""
    if isinstance(value, Decimal):
        return math.nan if value.is_nan() else float(value)
    if type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0:
        return (value.astype("datetime64[us]") if value.dtype.kind == "M" else value).item()
    return value


def shown(value: Any) -> str:
    """The value as its author wrote it, kept short."""
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    if value is None or isinstance(value, bool | str):
        text = json.dumps(value, ensure_ascii=False)
    elif isinstance(value, int) and abs(value) >= 10**_SHOWN_CHARACTERS:
        return "a number that long"
    elif isinstance(value, int | float | date | time):
        text = str(value)
    else:
        return f"a value of type {type(value).__name__}"
    return text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}..."


def too_deep(value: Any, levels: int = MAX_DEPTH) -> bool:
    if not isinstance(value, dict | list | tuple):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(too_deep(item, levels - 1) for item in items)


def json_data(value: Any, key: str, levels: int = MAX_DEPTH) -> Any:
    """The value as an agent would read it back from the log, so that a first run and its replay see the same."""
    value = plain(value)
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        value = value.tolist()
    if levels == 0:
        raise InputError(f"{key} is nested more than {MAX_DEPTH} levels deep. Flatten it.")
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} must be a finite number, not {value}.")
    if isinstance(value, int) and not -(2**63) <= value < 2**64:
        raise InputError(f"{key} is too large for a whole number. Write it like 1e20, or as text.")
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [json_data(item, f"{key}[{index}]", levels - 1) for index, item in enumerate(value)]
    if isinstance(value, Mapping):
        for name in value:
            if not isinstance(name, str):
                raise InputError(f"{key} must have text keys, not {shown(name)}.")
        return {str(name): json_data(value[name], f"{key}.{name}", levels - 1) for name in sorted(value)}
    raise InputError(
        f"{key} must be a number, text, true, false, or a list or table of these, not {shown(value)}. "
        "Parameters are stored in the log as JSON; build anything else inside the agent."
    )

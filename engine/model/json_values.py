"""JSON as the log can hold it. Whatever is recorded passes through here, so live and replayed values are equal."""

from typing import Any

import msgspec

_MAX_DEPTH = 64


def _plain(value: Any) -> Any:
    if hasattr(value, "model_dump"):  # pydantic, which most agent frameworks return
        return value.model_dump(mode="json", exclude_unset=True)
    if hasattr(value, "tolist"):  # numpy
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} is not JSON")


_encoder = msgspec.json.Encoder(enc_hook=_plain)
_sorting_encoder = msgspec.json.Encoder(enc_hook=_plain, order="deterministic")


def parse_json(text: str | bytes) -> Any:
    """Raises ValueError. Depth is bounded, because what barely decodes here might not when the log is read."""
    try:
        value = msgspec.json.decode(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    level = [value]
    for _ in range(_MAX_DEPTH):
        nested = [item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)]
        if not (level := [child for children in nested for child in children]):
            return value
    raise ValueError("it is nested too deeply")


def as_json(value: Any, sort: bool = False) -> Any:
    """A copy made of dicts, lists, text and numbers. Raises TypeError."""
    try:
        return parse_json((_sorting_encoder if sort else _encoder).encode(value))
    except (ValueError, RecursionError, OverflowError) as error:
        raise TypeError(str(error)) from None


def json_text(value: Any) -> str:
    return _encoder.encode(value).decode()


def sorted_json(value: Any) -> bytes:
    return _sorting_encoder.encode(value)


def text_of(value: Any) -> str:
    return value if isinstance(value, str) else json_text(value)

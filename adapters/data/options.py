"""Messages name options as a spec spells them. This respells them for a command line or a Python call."""

import re
import shlex
from collections.abc import Callable

READING_OPTIONS = (
    "calendar", "timezone", "news_timezone", "stamp", "interval", "date_order", "decimal", "encoding", "sheet",
    "columns", "adjusted", "funding_unit", "on_bad_row", "price_scale", "where", "trust_actions",
)  # fmt: skip

_TEXT = r'"(?:[^"\\]|\\.)*"'
_MENTION = re.compile(
    rf"\bmarket\.({'|'.join(READING_OPTIONS)})\b"
    rf"(?: = (?:\{{ ([\w-]+|{_TEXT}) = (\w+|{_TEXT}) \}}|({_TEXT}(?:(?:, | or ){_TEXT})*|true|\d+(?:\.\d+)?)))?"
)

Spelling = Callable[[str], str]


def as_flags(text: str) -> str:
    """market.date_order = "dmy" or "mdy" becomes --date-order dmy or mdy."""

    def flag(mention: re.Match[str]) -> str:
        option, meaning, column, values = mention.groups()
        name = "--column" if option == "columns" else f"--{option.replace('_', '-')}"
        if meaning:
            return f"{name} {shlex.quote(f'{meaning}={column}'.replace(chr(34), ''))}"
        value = "" if values in (None, "true") else values
        return f"{name} {value if option == 'decimal' else value.replace(chr(34), '')}".rstrip()

    return _MENTION.sub(flag, text)


def as_keywords(text: str) -> str:
    """market.date_order = "dmy" becomes date_order="dmy"."""

    def keyword(mention: re.Match[str]) -> str:
        option, meaning, column, values = mention.groups()
        value = f'{{"{meaning.strip(chr(34))}": {column}}}' if meaning else "True" if values == "true" else values
        return f"{option}={value}" if value else f"`{option}`"

    return _MENTION.sub(keyword, text)

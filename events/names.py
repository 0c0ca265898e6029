"""Rules for names that end up in subjects, keys and paths."""

import re

from backtape.events.errors import InputError

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,79}")
MAX_SYMBOL_LENGTH = 64


def checked_name(name: str, what: str = "run id") -> str:
    """A name that is safe as one token of a subject, a key or a file name."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} is not a valid {what}. Use up to 80 letters, digits, '-' and '_', "
            "starting with a letter or digit."
        )
    return name


def checked_symbol(symbol: str, place: str) -> str:
    """Symbols only ever travel inside JSON, so any printable text will do."""
    if not isinstance(symbol, str) or not 0 < len(symbol.strip()) <= MAX_SYMBOL_LENGTH or not symbol.isprintable():
        raise InputError(f"{place}: {symbol!r} is not a symbol. Use 1 to {MAX_SYMBOL_LENGTH} printable characters.")
    return symbol

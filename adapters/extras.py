"""Late imports of libraries that only some commands need."""

import importlib
from types import ModuleType

from backtape.events.errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{purpose} needs the {extra!r} extra ({error.name} is missing). "
            f"Install Backtape with it: in its checkout, pip install '.[{extra}]'."
        ) from None

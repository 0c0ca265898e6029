"""Async callables as targets, given as objects or named as "file.py:name"."""

import inspect
from pathlib import Path
from typing import Any

from backtape.adapters.functions import load_function
from backtape.events.errors import InputError
from backtape.stress.driver import Call
from backtape.stress.reasons import Reasons


def load_callable(reference: Any, folder: Path) -> tuple[Call, str]:
    """The callable and its name."""
    if not isinstance(reference, str):
        name = getattr(reference, "__name__", type(reference).__name__)
        return _checked(reference, name), name
    place, _, attribute = reference.rpartition(":")
    return _checked(load_function(reference, folder, Reasons().of), reference), f"{Path(place).name}:{attribute}"


def _checked(candidate: Any, name: str) -> Call:
    if not callable(candidate) or inspect.isclass(candidate):
        raise InputError(f"{name} is not a function. Give one defined with async def.")
    forms = (candidate, inspect.unwrap(candidate), type(candidate).__call__)
    # What a lambda returns is known only once it is called.
    if not (any(map(inspect.iscoroutinefunction, forms)) or getattr(candidate, "__name__", "") == "<lambda>"):
        raise InputError(f"{name} is not async. Define it with async def, and run blocking code in asyncio.to_thread.")
    try:
        inspect.signature(candidate, follow_wrapped=False).bind()
    except TypeError:
        raise InputError(f"{name} needs arguments, and a target is called with none. Give them defaults.") from None
    call: Call = candidate
    return call

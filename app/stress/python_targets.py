"""Async callables as targets, given as objects or named as "file.py:name"."""

import importlib
import inspect
import os
import sys
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from backtape.adapters.specs.values import shown
from backtape.events.errors import InputError, did_you_mean
from backtape.stress.driver import Call
from backtape.stress.reasons import Reasons


def load_callable(reference: Any, folder: Path) -> tuple[Call, str]:
    """The callable and its name. A file is run afresh each time, so scenarios do not share its globals."""
    if not isinstance(reference, str):
        name = getattr(reference, "__name__", type(reference).__name__)
        return _checked(reference, name), name
    place, _, attribute = reference.rpartition(":")
    if not place or not all(part.isidentifier() for part in attribute.split(".")):
        raise InputError(f'python = {shown(reference)} names no function. Write it like "targets.py:call".')
    module = _import(place, folder)
    try:
        found = reduce(getattr, attribute.split("."), module)
    except AttributeError:
        known = [name for name, value in vars(module).items() if inspect.iscoroutinefunction(value)]
        remedy = did_you_mean(attribute, known) if known else "Define it with async def."
        raise InputError(f"{place} has no {attribute!r}. {remedy}") from None
    return _checked(found, reference), f"{Path(place).name}:{attribute}"


def _import(place: str, folder: Path) -> ModuleType:
    path = folder / place if place.endswith(".py") else None
    try:
        if path is None:
            _make_importable(folder)
            return importlib.import_module(place)
        _make_importable(path.parent)
        module = ModuleType(f"stress_target_{path.stem}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module  # dataclasses look their module up
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        missing = path is not None and not os.path.isfile(path)
        remedy = "Give its path from the stress file's folder" if missing else "Fix it and try again"
        raise InputError(f"{place} does not import ({Reasons().of(error)}). {remedy}.") from None
    return module


def _make_importable(folder: Path) -> None:
    """Last on the path, so that a neighbour of the target cannot shadow a library."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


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

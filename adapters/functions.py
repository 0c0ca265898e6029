"""A user's function, named as "file.py:name" or "module:name"."""

import importlib
import inspect
import sys
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from backtape.adapters.specs.values import shown
from backtape.events.errors import InputError, did_you_mean


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def load_function(
    reference: str, folder: Path, describe: Callable[[BaseException], str] = _describe
) -> Callable[..., Any]:
    """A file is run afresh each time, so its users do not share its globals."""
    place, _, attribute = reference.rpartition(":")
    if not place or not all(part.isidentifier() for part in attribute.split(".")):
        raise InputError(f'{shown(reference)} names no function. Write it like "file.py:name".')
    try:
        module = _import(place, folder)
    except (Exception, SystemExit) as error:
        missing = place.endswith(".py") and not (folder / place).is_file()
        remedy = f"Give its path from {folder}" if missing else "Fix it and try again"
        raise InputError(f"{place} does not import ({describe(error)}). {remedy}.") from None
    try:
        found = reduce(getattr, attribute.split("."), module)
    except AttributeError:
        known = [name for name, value in vars(module).items() if inspect.isfunction(value)]
        remedy = did_you_mean(attribute, known) if known else "Define it there."
        raise InputError(f"{place} has no {attribute!r}. {remedy}") from None
    if not callable(found):
        raise InputError(f"{reference} is not a function. Name one.")
    return found


def _import(place: str, folder: Path) -> ModuleType:
    if not place.endswith(".py"):
        _make_importable(folder)
        return importlib.import_module(place)
    path = folder / place
    _make_importable(path.parent)
    module = ModuleType(f"backtape_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def _make_importable(folder: Path) -> None:
    """Last on the path, so that a neighbour of the file cannot shadow a library."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))

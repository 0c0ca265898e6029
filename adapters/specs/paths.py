"""The paths in a spec, made absolute so that it means the same in any working directory."""

import glob
import os
import re
from collections.abc import Mapping
from datetime import date, time
from pathlib import Path
from typing import Any

from backtape.adapters.specs.values import shown
from backtape.events.errors import InputError

_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f]")


def absolute_path(given: str | os.PathLike[str], folder: Path, key: str) -> str:
    path = os.fspath(given)
    if not path.strip():
        raise InputError(f"{key} is empty. Give the path of a file.")
    if _CONTROL_CHARACTER.search(path):
        raise InputError(
            f"{key}: the path {shown(path)} holds a control character, because a backslash in double quotes starts "
            "an escape. Write it with forward slashes, or in single quotes."
        )
    return os.path.normpath(os.path.join(folder, os.path.expanduser(path)))


def absolute_source(source: Any, folder: Path, key: str) -> Any:
    """A path or glob, or a list or table of them. DataFrames pass through."""
    if isinstance(source, str | os.PathLike):
        path = absolute_path(source, folder, key)
        if glob.has_magic(os.fspath(source)) and not os.path.exists(path):
            # Only what the author wrote is a pattern: brackets in the folder's own name are not.
            return absolute_path(source, Path(glob.escape(str(folder))), key)
        return path
    if isinstance(source, list | tuple):
        return [absolute_source(item, folder, f"{key}[{index}]") for index, item in enumerate(source)]
    if isinstance(source, Mapping):
        return {name: absolute_source(item, folder, f"{key}.{name}") for name, item in source.items()}
    if isinstance(source, int | float | date | time):
        raise InputError(f"{key} must be a path, or a list or table of paths, not {shown(source)}.")
    return source


def absolute_benchmark(benchmark: Any, folder: Path, key: str) -> Any:
    """Text that is no glob and names no file stays as it is, for it is a symbol."""
    source = absolute_source(benchmark, folder, key)
    is_symbol = isinstance(benchmark, str) and not glob.has_magic(benchmark) and not os.path.isfile(source)
    return benchmark if is_symbol else source


def absolute_agent(agent: Any, folder: Path, key: str) -> Any:
    """A "file.py:Class" reference. A class, function or object passes through."""
    if not isinstance(agent, str | os.PathLike | int | float | list | Mapping | date):
        return agent
    written = os.fspath(agent) if isinstance(agent, os.PathLike) else agent
    path, _, name = written.rpartition(":") if isinstance(written, str) else ("", "", "")
    if not path.endswith(".py") or not name.isidentifier():
        raise InputError(f'{key} must name a file and a class in it, like "agent.py:MyAgent", not {shown(written)}.')
    return f"{absolute_path(path, folder, key)}:{name}"


def absolute_skill(skill: Any, folder: Path, key: str) -> Any:
    if isinstance(skill, int | float | list | date):
        raise InputError(f"{key} must be the path of a skill file, not {shown(skill)}.")
    return absolute_path(skill, folder, key) if isinstance(skill, str | os.PathLike) else skill


def absolute_files(files: Any, folder: Path, key: str) -> tuple[str, ...]:
    paths = files if isinstance(files, list | tuple) else [files]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f'{key} must be a list of paths, like ["weights.pkl"].')
    return tuple(absolute_path(path, folder, key) for path in paths)

"""The files of `agent.files`, which a run stores beside the agent's code."""

from collections.abc import Iterable
from pathlib import Path

from backtape.adapters.text_files import MEBIBYTE, read_bytes
from backtape.events.errors import InputError

MAX_FILE_BYTES = 200 * MEBIBYTE  # an export holds no larger piece


def read_files(paths: Iterable[str]) -> dict[str, bytes]:
    """By name, without the folder: that would differ between machines."""
    by_name: dict[str, Path] = {}
    for path in map(Path, paths):
        if by_name.setdefault(path.name, path) != path:
            raise InputError(f"agent.files: {by_name[path.name]} and {path} have the same name. Rename one.")
    try:
        return {name: read_bytes(by_name[name], MAX_FILE_BYTES) for name in sorted(by_name)}
    except InputError as error:
        raise InputError(f"agent.files: {error}") from None

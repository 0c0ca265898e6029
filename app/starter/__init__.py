"""The spec, agent and synthetic data that `backtape init` writes and `backtape demo` runs."""

import json
import os
from importlib.resources import files
from pathlib import Path

from backtape.events.errors import ConflictError, InputError

_SPEC = "spec.toml"
_SCHEMA = "spec.schema.json"  # the spec's first line points editors to it
_TEMPLATES = (_SPEC, "agent.py")
_DATA_FILES = ("synthetic-bars.csv", "synthetic-funding.csv", "synthetic-news.csv")
STARTER_FILES = (*_TEMPLATES, *_DATA_FILES, _SCHEMA)


def write_starter(folder: Path, days: int = 90) -> Path:
    """Writes all of the files or none of them, and returns the spec's path."""
    if taken := [name for name in STARTER_FILES if os.path.lexists(folder / name)]:
        raise ConflictError(f"{folder} already has {', '.join(taken)}, so nothing was written. Choose another folder.")
    contents = _contents(days)
    written: list[Path] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in contents.items():
            with (folder / name).open("x", encoding="utf-8", newline="\n") as file:
                written.append(folder / name)
                file.write(text)
    except OSError as error:
        for path in written:
            path.unlink(missing_ok=True)
        cause = "it is a file, not a folder" if os.path.isfile(folder) else (error.strerror or str(error)).lower()
        raise InputError(f"{folder}: cannot write there ({cause}). Choose another folder.") from None
    return folder / _SPEC


def _contents(days: int) -> dict[str, str]:
    from backtape.adapters.specs.json_schema import spec_schema
    from backtape.adapters.synthetic import synthetic_market

    market = synthetic_market(days=days)
    contents = {name: files(__name__).joinpath(name).read_text(encoding="utf-8") for name in _TEMPLATES}
    for name, frame in zip(_DATA_FILES, (market.bars, market.funding, market.news), strict=True):
        contents[name] = frame.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%SZ", lineterminator="\n")
    return contents | {_SCHEMA: json.dumps(spec_schema(), indent=2) + "\n"}

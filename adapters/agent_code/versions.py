"""The versions that an agent ran on. A run stores no installed package, so repeating it elsewhere needs these."""

import platform
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

from backtape.adapters.agent_code.bundle import bundle_files
from backtape.adapters.agent_code.capture import is_library
from backtape.adapters.agent_code.source_files import imported_modules, parse

_PICKLE_MARK = b"\x80"
_PICKLED_PACKAGE = re.compile(rb"([A-Za-z]\w+)\.[A-Za-z_]")
_PICKLE_HEAD_BYTES = 4_096


def versions_of(source: bytes | None, files: Iterable[bytes] = (), also: Iterable[str] = ()) -> dict[str, str]:
    """Python's, and by its import name each package's that the stored code imports or that a pickled file names."""
    names = set(also)
    sources = bundle_files(source) if source else {}
    for text in sources.values():
        with suppress(SyntaxError, ValueError, RecursionError):
            names.update(module[0] for module in imported_modules(parse(text), []))
    names -= {path.partition("/")[0].removesuffix(".py") for path in sources} | {"backtape", "*"}
    for data in files:
        if data.startswith(_PICKLE_MARK):
            pickled = {name.decode() for name in _PICKLED_PACKAGE.findall(data[:_PICKLE_HEAD_BYTES])}
            names |= pickled & sys.modules.keys()
    found = {name: _version(name) for name in sorted(names - sys.stdlib_module_names) if is_library(name)}
    return {"python": platform.python_version()} | {name: version for name, version in found.items() if version}


@cache
def _version(name: str) -> str | None:
    if isinstance(version := getattr(sys.modules.get(name), "__dict__", {}).get("__version__"), str):
        return version
    from importlib import metadata  # slow, like the search through every package below

    with suppress(metadata.PackageNotFoundError):
        return metadata.version(name)
    return next(map(metadata.version, metadata.packages_distributions().get(name, ())), None)

"""Runs a bundle's modules apart from every other module in the process.

Each importer keeps its own modules, and gives them an `__import__` that looks there first. Their names start with a
hash of the bundle, which keeps bundles apart and is the same in every process, as error messages in a log must be.
"""

import builtins
import hashlib
import linecache
import os
import sys
import threading
from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import CodeType, ModuleType
from typing import Any

from backtape.adapters.agent_code.bundle import Bundle
from backtape.adapters.agent_code.old_paths import import_backtape
from backtape.adapters.agent_code.source_files import NEVER_LOCAL

FILENAME_PREFIX = "<agent>/"
MAX_LISTED_BUNDLES = 64

# dataclasses, typing and pickle look a class's module up in sys.modules, and tracebacks read linecache. So the most
# recent bundles are listed in both. Imports never read these entries.
_listed: dict[str, dict[str, str]] = {}  # by package: each module's filename
_listing_lock = threading.RLock()


@lru_cache(maxsize=256)
def _compiled(source: str, path: str) -> CodeType:
    return compile(source, FILENAME_PREFIX + path, "exec", dont_inherit=True, optimize=0)


def _list(package: str, module: ModuleType, filename: str, source: str) -> None:
    with _listing_lock:
        _listed[package] = _listed.pop(package, {}) | {module.__name__: filename}
        sys.modules[module.__name__] = module
        if source:
            linecache.cache[filename] = (len(source), None, [f"{line}\n" for line in source.split("\n")], filename)
        if len(_listed) > MAX_LISTED_BUNDLES:
            for name, stale in _listed.pop(next(iter(_listed))).items():
                sys.modules.pop(name, None)
                if not any(stale in others.values() for others in _listed.values()):
                    linecache.cache.pop(stale, None)


def bundle_of(namespace: Mapping[str, Any]) -> Bundle | None:
    """The stored code that a module's globals belong to."""
    bundle = namespace.get("__bundle__")
    return bundle if isinstance(bundle, Bundle) else None


class Importer:
    def __init__(self, bundle: Bundle, folder: str | None) -> None:
        self._bundle = bundle
        self._folder = folder
        self._package = f"agent_{hashlib.sha256(bundle.encode()).hexdigest()[:12]}"
        self._modules: dict[str, ModuleType] = {}  # by path without ".py"; the bundle's root is ""
        self._builtins = vars(builtins) | {"__import__": self._import}
        self._run("", None)

    def entry_module(self) -> ModuleType:
        return self._run(self._bundle.entry.removesuffix(".py"), self._bundle.entry)

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        importing = globals or {}
        parts = name.split(".") if name else []
        if level:
            package = importing.get("__package__", self._package).split(".")[1:]
            if level > len(package) + 1:
                raise ImportError("a relative import cannot reach above the folder of the agent's file")
            parts = package[: len(package) + 1 - level] + parts
        elif parts[0] == "backtape":
            return import_backtape(name, fromlist or ())
        elif not self._is_local(parts[0], importing):
            return builtins.__import__(name, globals, locals, fromlist or (), 0)
        module = self._load(parts)
        if not fromlist:
            return self._load(parts[:1])
        for wanted in getattr(module, "__all__", ()) if "*" in fromlist else fromlist:
            if not hasattr(module, wanted) and self._exists("/".join([*parts, wanted])):
                setattr(module, wanted, self._load([*parts, wanted]))
        return module

    def _is_local(self, top: str, importing: Mapping[str, Any]) -> bool:
        # An agent in random.py that imports random means the library.
        is_itself = importing.get("__name__") == f"{self._package}.{top}" and "__path__" not in importing
        return top not in NEVER_LOCAL and not is_itself and self._exists(top)

    def _exists(self, stem: str) -> bool:
        return any(path == f"{stem}.py" or path.startswith(f"{stem}/") for path in self._bundle.files)

    def _load(self, parts: list[str]) -> ModuleType:
        stem = "/".join(parts)
        if stem not in self._modules:
            parent = self._load(parts[:-1])
            if not self._exists(stem):
                raise ModuleNotFoundError(f"No module named {'.'.join(parts)!r}", name=".".join(parts))
            if stem not in self._modules:  # the parent may have imported it
                paths = [path for path in (f"{stem}/__init__.py", f"{stem}.py") if path in self._bundle.files]
                setattr(parent, parts[-1], self._run(stem, paths[0] if paths else None))
        return self._modules[stem]

    def _run(self, stem: str, path: str | None) -> ModuleType:
        """Makes a module and runs its source. A folder without an __init__.py has no path."""
        module = ModuleType(".".join([self._package, *filter(None, stem.replace(".", "_").split("/"))]))
        is_package = path != f"{stem}.py"
        namespace = vars(module)
        namespace["__builtins__"] = self._builtins
        namespace["__bundle__"] = self._bundle
        namespace["__package__"] = module.__name__ if is_package else module.__name__.rpartition(".")[0]
        if is_package:
            namespace["__path__"] = []
        source = self._bundle.files[path] if path else ""
        _list(self._package, module, FILENAME_PREFIX + (path or ""), source)
        self._modules[stem] = module
        if path:
            module.__file__ = os.path.join(self._folder, *path.split("/")) if self._folder else FILENAME_PREFIX + path
            try:
                exec(_compiled(source, path), namespace)
            except BaseException:
                del self._modules[stem]
                raise
        return module

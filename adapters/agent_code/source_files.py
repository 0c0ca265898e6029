"""An agent's file and the local modules that it imports, found without running any of them."""

import ast
import io
import sys
import tokenize
import warnings
from collections.abc import Iterator
from pathlib import Path

from backtape.adapters.agent_code.bundle import MAX_BUNDLE_BYTES
from backtape.adapters.text_files import decode, marked_encoding, read_bytes
from backtape.events.errors import InputError

NEVER_LOCAL = frozenset({"backtape", *sys.builtin_module_names})
LIBRARY_FOLDERS = frozenset({"site-packages", "dist-packages"})


def local_sources(entry: Path) -> dict[str, str]:
    """Source by path relative to the entry's folder."""
    folder = entry.parent
    sources: dict[str, str] = {}
    waiting, size = [entry.name], 0
    while waiting:
        relative = waiting.pop()
        if relative in sources:
            continue
        sources[relative] = source = _read_source(folder / relative)
        size += len(source)
        if size > MAX_BUNDLE_BYTES:
            raise too_large(entry)
        try:
            tree = parse(source)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            continue  # building the agent reports it, with its line, if the module is ever imported
        if folder.name not in LIBRARY_FOLDERS:
            for module in imported_modules(tree, relative.split("/")[:-1]):
                waiting.extend(_files_of(module, folder))
    return sources


def too_large(entry: Path) -> InputError:
    return InputError(
        f"{entry}: the agent and the local modules that it imports exceed {MAX_BUNDLE_BYTES:,} bytes, the most that "
        "a run stores. Move data out of the source, or install large modules as a package."
    )


def parse(source: str) -> ast.Module:
    with warnings.catch_warnings(action="ignore"):  # compiling it to run will give them, with the file's name
        return ast.parse(source)


def imported_modules(tree: ast.AST, package: list[str]) -> Iterator[list[str]]:
    """Every dotted name, split, that an import anywhere in the tree might load."""
    for node in _statements(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= len(package) + 1:
            base = package[: len(package) + 1 - node.level] if node.level else []
            module = base + (node.module.split(".") if node.module else [])
            yield from ([*module, alias.name] for alias in node.names)


def _statements(tree: ast.AST) -> list[ast.AST]:
    """In the order of `ast.walk`, without the expressions, which are most of a tree and hold no import."""
    nodes = [tree]
    for node in nodes:
        for block in ("body", "handlers", "cases", "orelse", "finalbody"):
            nodes += getattr(node, block, ())
    return nodes


def _files_of(module: list[str], folder: Path) -> Iterator[str]:
    """The files that importing it would run. As in Python, a package beats a module, which beats a bare folder."""
    if module[0] in NEVER_LOCAL:
        return
    for length in range(1, len(module) + 1):
        stem = "/".join(module[:length])
        if module[length - 1] == "*" and length > 1:
            # The package's __all__ may name any of its modules.
            yield from (path.relative_to(folder).as_posix() for path in folder.glob(f"{stem}.py") if path.is_file())
        elif _is_file(folder / stem / "__init__.py"):
            yield f"{stem}/__init__.py"
        elif _is_file(folder / f"{stem}.py"):
            yield f"{stem}.py"
            return


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _read_source(path: Path) -> str:
    if _is_file(path) and path.stat().st_size == 0:
        return ""  # as most __init__.py files are
    data = read_bytes(path, 4 * MAX_BUNDLE_BYTES)
    try:
        encoding = marked_encoding(data) or tokenize.detect_encoding(io.BytesIO(data).readline)[0]
        text = decode(data, encoding)
    except (SyntaxError, UnicodeError):
        raise InputError(f"{path}: not UTF-8 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")

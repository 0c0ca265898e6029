"""The agents in a Python file, found without running it."""

import ast
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from backtape.adapters.agent_code.bundle import MAX_BUNDLE_BYTES
from backtape.adapters.agent_code.source_files import parse

_Function = ast.FunctionDef | ast.AsyncFunctionDef


def agents_in(path: Path) -> dict[str, dict[str, Any]]:
    """Each one's name, and its parameters with their defaults. A default that is not a plain value shows as None.

    Only what the file itself defines counts: a name that it merely imports could be `subprocess.Popen`.
    """
    try:
        body = parse(path.read_text("utf-8-sig")).body if path.stat().st_size <= MAX_BUNDLE_BYTES else []
    except (OSError, SyntaxError, ValueError, RecursionError, MemoryError):
        return {}
    found: dict[str, dict[str, Any]] = {}
    for node in body:
        if isinstance(node, ast.ClassDef):
            methods = {each.name: each for each in node.body if isinstance(each, _Function)}
            inherited = [found[base.id] for base in node.bases if isinstance(base, ast.Name) and base.id in found]
            if "decide" in methods or inherited:
                own = _parameters(methods["__init__"]) if "__init__" in methods else _fields(node)
                found[node.name] = dict(own) or (inherited[0] if inherited else {})
        elif isinstance(node, _Function) and [argument.arg for argument in node.args.args[:1]] == ["ctx"]:
            found[node.name] = dict(_parameters(node))
    return {name: parameters for name, parameters in found.items() if not name.startswith("_")}


def _parameters(function: _Function) -> Iterator[tuple[str, Any]]:
    """After `self` or `ctx`."""
    given = function.args
    positional = [*given.posonlyargs, *given.args]
    defaults = [*[None] * (len(positional) - len(given.defaults)), *given.defaults, *given.kw_defaults]
    for argument, default in list(zip([*positional, *given.kwonlyargs], defaults, strict=True))[1:]:
        yield argument.arg, _plain(default)


def _fields(node: ast.ClassDef) -> Iterator[tuple[str, Any]]:
    """Those of a dataclass."""
    for each in node.body if node.decorator_list else ():
        if isinstance(each, ast.AnnAssign) and isinstance(each.target, ast.Name):
            yield each.target.id, _plain(each.value)


def _plain(default: ast.expr | None) -> bool | int | float | None:
    """Text is left out, since a default may be a key."""
    try:
        value = None if default is None else ast.literal_eval(default)
    except (ValueError, TypeError):
        return None
    return value if isinstance(value, bool | int | float) else None

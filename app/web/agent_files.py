"""The agents in a Python file, found without running it."""

import ast
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from backtape.adapters.agent_code.bundle import MAX_BUNDLE_BYTES
from backtape.adapters.agent_code.source_files import parse
from backtape.events.errors import InputError

ValueType = Literal["boolean", "integer", "number", "text", "list", "table"]

_Function = ast.FunctionDef | ast.AsyncFunctionDef
_TYPES: dict[str, ValueType] = {"bool": "boolean", "int": "integer", "float": "number", "str": "text"}
_TYPES |= {"list": "list", "tuple": "list", "Sequence": "list", "dict": "table", "Mapping": "table"}


class Parameter(NamedTuple):
    default: bool | int | float | None  # text is left out, since it may be a key
    type: ValueType | None  # None where neither an annotation nor the default tells


Agents = dict[str, dict[str, Parameter]]


def agents_in(path: Path) -> Agents:
    """Raises InputError if the file cannot be read. That never quotes the file."""
    try:
        if path.stat().st_size > MAX_BUNDLE_BYTES:
            raise InputError(f"It is over {MAX_BUNDLE_BYTES:,} bytes, too large to store with a run.")
        source = path.read_text("utf-8-sig")
    except UnicodeError:
        raise InputError("It is not UTF-8 text. Save it as that.") from None
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    return agents_of(source)


def agents_of(source: str) -> Agents:
    """Only what the source itself defines counts: a name that it merely imports could be `subprocess.Popen`."""
    try:
        body = parse(source).body
    except SyntaxError as error:
        raise InputError(f"Line {error.lineno or 1} has a syntax error: {error.msg}.") from None
    except (ValueError, RecursionError, MemoryError):
        raise InputError("Python cannot parse it.") from None
    found: Agents = {}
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


def _parameters(function: _Function) -> Iterator[tuple[str, Parameter]]:
    """After `self` or `ctx`."""
    given = function.args
    positional = [*given.posonlyargs, *given.args]
    defaults = [*[None] * (len(positional) - len(given.defaults)), *given.defaults, *given.kw_defaults]
    for argument, default in list(zip([*positional, *given.kwonlyargs], defaults, strict=True))[1:]:
        yield argument.arg, _parameter(argument.annotation, default)


def _fields(node: ast.ClassDef) -> Iterator[tuple[str, Parameter]]:
    """Those of a dataclass."""
    for each in node.body if node.decorator_list else ():
        if isinstance(each, ast.AnnAssign) and isinstance(each.target, ast.Name):
            yield each.target.id, _parameter(each.annotation, each.value)


def _parameter(annotation: ast.expr | None, default: ast.expr | None) -> Parameter:
    try:
        value = None if default is None else ast.literal_eval(default)
    except (ValueError, TypeError):
        value = None
    named = set() if annotation is None else set(_types_named(annotation))
    if named == {"integer", "number"}:
        named = {"number"}
    by_default = _TYPES.get(type(value).__name__)
    # A default of 3 with no annotation may well take 2.5.
    value_type = next(iter(named)) if len(named) == 1 else "number" if by_default == "integer" else by_default
    return Parameter(value if isinstance(value, bool | int | float) else None, value_type if len(named) < 2 else None)


def _types_named(node: ast.expr) -> Iterator[ValueType | None]:
    """The members of a union, less None. One that is not known is None."""
    match node:
        case ast.BinOp(left=left, right=right):
            yield from (*_types_named(left), *_types_named(right))
        case ast.Subscript(value=outer, slice=inner):
            members = inner.elts if isinstance(inner, ast.Tuple) else [inner]
            match ast.unparse(outer).rpartition(".")[2]:
                case "Optional" | "Union":
                    yield from (each for member in members for each in _types_named(member))
                case "Annotated":
                    yield from _types_named(members[0])
                case "Literal":
                    yield from (_parameter(None, member).type for member in members)
                case _:
                    yield from _types_named(outer)
        case ast.Constant(value=str(quoted)):
            yield from (_TYPES.get(name.strip()) for name in quoted.split("|") if name.strip() != "None")
        case ast.Name(id=name) | ast.Attribute(attr=name):
            yield _TYPES.get(name) or _TYPES.get(name.lower())

"""A live class, function or object as one source file: its definition, all that it refers to, and its state.

The rest of the script or notebook stays out, so building the agent never runs the backtest again.
"""

import ast
import importlib.util
import inspect
import os
import pickle
import symtable
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

from backtape.adapters.agent_code.building import agent_name
from backtape.adapters.agent_code.bundle import MAX_BUNDLE_BYTES, Bundle
from backtape.adapters.agent_code.definitions import Definition, find_definition
from backtape.adapters.agent_code.fidelity import first_difference
from backtape.adapters.agent_code.importer import Importer
from backtape.adapters.agent_code.source_files import LIBRARY_FOLDERS, imported_modules, parse
from backtape.adapters.agent_code.state import NotCapturedError, StateWriter, too_much_state

_FILE = "agent.py"
_ENTRY = "_agent"
_SET_BY_THE_IMPORTER = frozenset({"__name__", "__file__", "__package__", "__builtins__", "__doc__", "__class__"})
_HIDE_WHAT_THEY_READ = frozenset({"eval", "exec", "globals", "__import__"})
_MUTATORS = frozenset(
    {
        "add",
        "append",
        "appendleft",
        "clear",
        "extend",
        "insert",
        "pop",
        "popleft",
        "put",
        "remove",
        "setdefault",
        "update",
    }
)


def capture(agent: object) -> tuple[Bundle, str | None]:
    """The bundle, and the folder of the agent's own source."""
    writer = _SourceWriter()
    try:
        bundle = Bundle(_FILE, _ENTRY, {_FILE: writer.source_of(agent)})
        if len(bundle.encode()) > MAX_BUNDLE_BYTES:
            raise too_much_state()
        built = vars(Importer(bundle, writer.folder).entry_module())
        for name, live in writer.defined.items():
            if difference := first_difference(live, built[name], name, set()):
                raise NotCapturedError(f"{' '.join(difference.split())} is no longer what its source says")
    except NotCapturedError:
        raise
    except (Exception, SystemExit) as error:  # this ran the user's decorators, reducers and class bodies
        raise NotCapturedError(
            f"{agent_name(agent)} does not work apart from its script ({type(error).__name__}: {error})"
        ) from error
    return bundle, writer.folder


def is_captured(bundle: Bundle) -> bool:
    return bundle.name == _ENTRY


def is_library(module_name: str) -> bool:
    """Whether another machine can be expected to import it."""
    top = module_name.partition(".")[0]
    if top == "backtape" or top in sys.builtin_module_names:
        return True
    if top == "__main__":
        return False
    module = sys.modules.get(top)
    spec = importlib.util.find_spec(top) if module is None else getattr(module, "__spec__", None)
    if spec is None:
        return False
    if spec.origin == "frozen":
        return True
    path = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    in_standard_library = top in sys.stdlib_module_names and path.is_relative_to(sysconfig.get_path("stdlib"))
    return in_standard_library or not LIBRARY_FOLDERS.isdisjoint(path.parts)


class _SourceWriter:
    def __init__(self) -> None:
        self.folder: str | None = None
        self.defined: dict[str, Any] = {}
        self._state = StateWriter(self._refer)
        self._statements = self._state.statements
        self._imports: set[str] = set()
        self._bound: dict[str, Any] = {}
        self._local_modules: dict[int, str] = {}
        self._lazy_annotations = False

    def source_of(self, agent: object) -> str:
        self._statements.append(f"{_ENTRY} = {self._state.expression(agent)}")
        future = ["from __future__ import annotations"] if self._lazy_annotations else []
        return "\n".join([*future, *sorted(self._imports), *self._statements, ""])

    def _refer(self, value: Any) -> str:
        if isinstance(value, ModuleType):
            if not is_library(value.__name__):
                raise NotCapturedError(f"it passes the local module {value.__name__} around as a value")
            alias = f"_{value.__name__.replace('.', '_')}_module"
            self._imports.add(f"import {value.__name__} as {alias}")
            return alias
        name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None) or value.__reduce__()
        module = pickle.whichmodule(value, name)  # type: ignore[attr-defined]
        if not is_library(module):
            return self._define(value)
        found: object = sys.modules[module]
        for part in name.split("."):
            found = getattr(found, part, None)
        if found is not value:
            raise NotCapturedError(f"it holds {name}, which {module} made and cannot be imported by name")
        return f"{self._refer(sys.modules[module])}.{name}"

    def _define(self, value: Any) -> str:
        for name, defined in self.defined.items():
            if defined is value:
                return name
        outer, _, inner = value.__qualname__.rpartition("<locals>.")[2].rpartition(".")
        for name, defined in self.defined.items():
            if name == outer and getattr(defined, inner, None) is value:
                return f"{name}.{inner}"
        definition = find_definition(value)
        name = getattr(definition.node, "name", None) or f"_lambda_{len(self.defined)}"
        self._claim(name, value)
        self.defined[name] = value
        if definition.file and self.folder is None:
            self.folder = os.path.dirname(os.path.abspath(definition.file))
        self._lazy_annotations |= definition.lazy_annotations
        source = f"{name} = {definition.source}" if isinstance(definition.node, ast.Lambda) else definition.source
        self._bind_references(name, source, definition)
        self._statements.append(f"\n{source}\n")
        return name

    def _claim(self, name: str, value: Any) -> bool:
        """Whether the name is new. Everything shares one file, so a name can have only one meaning."""
        if name not in self._bound:
            self._bound[name] = value
            return True
        if self._bound[name] is not value:
            raise NotCapturedError(f"the name {name!r} means two things in the code that it uses")
        return False

    def _bind_references(self, owner: str, source: str, definition: Definition) -> None:
        tree = parse(source)
        _refuse_outside_ties(owner, tree)
        names = sorted(set(_global_names(symtable.symtable(source, _FILE, "exec"))) - _SET_BY_THE_IMPORTER)
        written = _written_names(tree)
        for name in names:
            if name not in definition.scope:
                if name in _HIDE_WHAT_THEY_READ:
                    raise NotCapturedError(f"{owner} calls {name}(), so what it refers to cannot be known")
                continue
            value = definition.scope[name]
            if isinstance(value, ModuleType):
                self._bind_module(name, value, tree)
                continue
            if name in written and not inspect.isclass(value):
                # A stored copy would write to its own, and the script would find its variable untouched.
                raise NotCapturedError(f"{owner} changes {name!r}, which lives outside it")
            if self._claim(name, value) and (expression := self._state.expression(value)) != name:
                self._statements.append(f"{name} = {expression}")

    def _bind_module(self, name: str, module: ModuleType, tree: ast.Module) -> None:
        chains = sorted(_attribute_chains(tree, name))
        if not is_library(module.__name__):
            if self._claim(name, module):
                self._statements.append(f"{name} = {self._stand_in(module)}")
            for chain in chains:
                self._copy_member(module, chain)
            return
        if self._claim(name, module):
            self._imports.add(f"import {module.__name__}" + f" as {name}" * (name != module.__name__))
        for chain in chains:  # `import scipy.stats` binds only scipy
            for length in range(1, len(chain) + 1):
                dotted = ".".join([module.__name__, *chain[:length]])
                if getattr(sys.modules.get(dotted), "__name__", None) == dotted:
                    self._refer(sys.modules[dotted])

    def _stand_in(self, module: ModuleType) -> str:
        """A local module is stored as a namespace of the members in use, with the values that they have now."""
        if id(module) not in self._local_modules:
            self._local_modules[id(module)] = name = f"_local_{len(self._local_modules)}"
            self._statements.append(f"{name} = {self._refer(SimpleNamespace)}()")
        return self._local_modules[id(module)]

    def _copy_member(self, module: ModuleType, chain: tuple[str, ...]) -> None:
        if not chain:
            raise NotCapturedError(f"it passes the local module {module.__name__} around as a value")
        member = getattr(module, chain[0])
        is_local_module = isinstance(member, ModuleType) and not is_library(member.__name__)
        target = f"{self._stand_in(module)}.{chain[0]}"
        if self._claim(target, member):
            expression = self._stand_in(member) if is_local_module else self._state.expression(member)
            self._statements.append(f"{target} = {expression}")
        if is_local_module:
            self._copy_member(member, chain[1:])


def _refuse_outside_ties(owner: str, tree: ast.Module) -> None:
    relative = any(isinstance(node, ast.ImportFrom) and node.level for node in ast.walk(tree))
    if relative or not all(is_library(module[0]) for module in imported_modules(tree, [])):
        raise NotCapturedError(f"{owner} imports a local module inside a function; import it at the top of the file")
    if any(isinstance(node, ast.Global | ast.Nonlocal) for node in ast.walk(tree)) and _writes_outside(tree):
        raise NotCapturedError(f"{owner} assigns to a variable that lives outside it")


def _writes_outside(tree: ast.Module) -> bool:
    try:
        compile(tree, _FILE, "exec", dont_inherit=True)
    except SyntaxError:  # a nonlocal whose function is not part of the definition
        return True
    return any(isinstance(node, ast.Global) for node in ast.walk(tree))


def _global_names(table: symtable.SymbolTable) -> Iterator[str]:
    for symbol in table.get_symbols():
        # In a class body, `period = period` reads the global before it makes the attribute.
        if symbol.is_referenced() and (symbol.is_global() or isinstance(table, symtable.Class)):
            yield symbol.get_name()
    for child in table.get_children():
        yield from _global_names(child)


def _written_names(tree: ast.Module) -> set[str]:
    """Names whose objects the code visibly changes."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute | ast.Subscript) and (
            not isinstance(node.ctx, ast.Load) or getattr(node, "attr", None) in _MUTATORS
        ):
            root = node.value
            while isinstance(root, ast.Attribute | ast.Subscript):
                root = root.value
            if isinstance(root, ast.Name):
                names.add(root.id)
    return names


def _attribute_chains(node: ast.AST, name: str) -> Iterator[tuple[str, ...]]:
    """For `name.a.b`, ("a", "b"); for the name alone, ()."""
    chain: tuple[str, ...] = ()
    while isinstance(node, ast.Attribute):
        chain, node = (node.attr, *chain), node.value
    if isinstance(node, ast.Name) and node.id == name:
        yield chain
    for child in ast.iter_child_nodes(node):
        yield from _attribute_chains(child, name)

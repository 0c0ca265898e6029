"""The one folder whose files a request may name."""

import glob
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from backtape.adapters.data.keys import DATA_KEYS
from backtape.adapters.data.sources import sources_in
from backtape.adapters.home import home_path
from backtape.adapters.specs import load_spec, read_toml
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec, Spec
from backtape.web.problems import blaming, invalid

_MAX_PATH = 1_000
_NOT_OURS = ("__pycache__", "node_modules", "site-packages")


@dataclass(frozen=True)
class Workspace:
    """Hidden files and Backtape's home are no part of it. Its methods read the disk, so call them in a helper."""

    root: Path
    home: Path

    @classmethod
    def at(cls, folder: Path) -> "Workspace":
        root = Path(os.path.realpath(folder.expanduser()))
        if not root.is_dir():
            raise InputError(f"The workspace {folder} is not a folder. `backtape init {folder}` makes one.")
        return cls(root, home_path())

    def holds(self, path: str | Path) -> bool:
        """Whether an absolute path is inside, both as it is written and once its links are followed."""
        for each in (Path(os.path.normpath(path)), Path(os.path.realpath(path))):
            if not each.is_relative_to(self.root) or self._is_private(each):
                return False
        return True

    def file(self, name: str, field: str) -> Path:
        """A file that is absent and one that is outside get the same answer, which so tells nothing of either."""
        if len(name) <= _MAX_PATH and name.isprintable():
            path = Path(os.path.normpath(self.root / name))
            if self.holds(path) and os.path.isfile(path):
                return path
        raise invalid(field, f"{field}: {self.relative(name)[:200]!r} is not a file in the workspace.")

    def matches(self, pattern: str, field: str) -> list[Path]:
        """The files of an absolute path or glob, all of which must be inside."""
        try:
            if len(pattern) <= _MAX_PATH and pattern.isprintable() and self._may_match_inside(pattern):
                files = [source.content for source in sources_in(pattern, field)]
                if all(self.holds(file) and os.path.isfile(file) for file in files):
                    return files
        except (InputError, OSError, ValueError):
            pass
        shown = repr(self.relative(pattern)[:200]) if pattern.startswith(f"{self.root}{os.sep}") else "its path"
        raise invalid(field, f"{field}: {shown} matches no file in the workspace, or leads out of it.")

    def spec(self, name: str, field: str = "config_path") -> Spec:
        """The spec of that name, once it is known that every file which it names is inside too."""
        with blaming(field):
            spec = load_spec(self.toml(name, field, ("market",), "a spec"))
        self.confine(spec, field)
        return spec

    def toml(self, name: str, field: str, keys: tuple[str, ...], what: str) -> Path:
        """Checked for a telling key first, because a full check's errors would quote any other file's keys."""
        path = self.file(name, field)
        with blaming(field):
            if path.suffix != ".toml" or read_toml(path).keys().isdisjoint(keys):
                raise invalid(field, f"{field}: {name!r} is not {what}, which is a .toml file with the key {keys[0]}.")
        return path

    def walk(self) -> Iterator[Path]:
        """Its files, less those of installed packages. Links to folders are not followed."""
        for folder, folders, names in os.walk(self.root):
            inside = (name for name in sorted(folders) if name not in _NOT_OURS and self.holds(Path(folder, name)))
            folders[:] = [name for name in inside if not os.path.exists(Path(folder, name, "pyvenv.cfg"))]
            paths = (Path(folder, name) for name in sorted(names))
            yield from (path for path in paths if str(path).isprintable() and self.holds(path) and path.is_file())

    def confine(self, spec: Spec, field: str) -> None:
        for pattern in data_patterns(spec.market):
            self.matches(pattern, field)
        self.confine_benchmark(spec.market, field)
        for path in spec.agent.files:
            self._named_by_spec(path, "agent.files", field)
        if isinstance(spec.agent.python, str):
            self.confine_agent(spec.agent.python, field)
        if isinstance(spec.agent.skill, str):
            self._named_by_spec(spec.agent.skill, "agent.skill", field)

    def confine_benchmark(self, market: MarketSpec, field: str) -> None:
        """Call it again after a change: a symbol becomes a path wherever a file has its name."""
        for pattern in filter(os.path.isabs, patterns_in(market.benchmark)):
            self.matches(pattern, field)

    def confine_agent(self, reference: str, field: str) -> None:
        from backtape.adapters.agent_code.source_files import local_sources

        entry = self._named_by_spec(reference.rpartition(":")[0], "agent.python", field)
        with blaming(field):
            for module in local_sources(entry):
                self._named_by_spec(str(entry.parent / module), "a module that the agent imports", field)

    def relative(self, text: str | Path) -> str:
        """Where the workspace lies on the server is nothing that its users need to know."""
        return str(text).replace(f"{self.root}{os.sep}", "")

    def _named_by_spec(self, path: str, what: str, field: str) -> Path:
        if not (self.holds(path) and os.path.isfile(path)):
            raise invalid(field, f"{field}: {what} is not a file in the workspace.")
        return Path(path)

    def _is_private(self, path: Path) -> bool:
        if self.home != self.root and self.home.is_relative_to(self.root):
            in_home = path.is_relative_to(self.home)
        else:
            in_home = path.is_relative_to(self.home / "bus")
        return in_home or any(part.startswith(".") for part in path.relative_to(self.root).parts)

    def _may_match_inside(self, pattern: str) -> bool:
        """Checked before the glob is expanded, so that no request has the whole disk searched."""
        literal = Path(pattern.replace(glob.escape(str(self.root)), str(self.root), 1))
        return self.holds(next((folder for folder in literal.parents if os.path.isdir(folder)), pattern))


def data_patterns(market: MarketSpec) -> Iterator[str]:
    return patterns_in([*(getattr(market, key) for key in DATA_KEYS), *(each.source for each in market.data.values())])


def patterns_in(source: object) -> Iterator[str]:
    """Each path or glob of a spec's source, which may be a list or a table of them."""
    if isinstance(source, str):
        yield source
    elif isinstance(source, Mapping | list | tuple):
        for each in source.values() if isinstance(source, Mapping) else source:
            yield from patterns_in(each)

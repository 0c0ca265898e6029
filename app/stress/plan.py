"""From a file or Python objects to scenarios that are ready to run, or to one error that lists every problem.

The checks read the data as it was given, part by part, so that one broken key does not hide the other problems.
"""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from msgspec import Struct

from backtape.adapters.specs import convert, problems, read_toml
from backtape.adapters.specs.conversion import fields_of
from backtape.events.errors import InputError, did_you_mean
from backtape.events.names import checked_name
from backtape.events.stress import WindowName
from backtape.stress.assertions import parse_assertion
from backtape.stress.selection import Labels, is_selected, unknown_names
from backtape.stress.spec import Recipe, Scenario, StressFile, Target
from backtape.stress.targets import ReadyTarget, prepare_target, target_kind

T = TypeVar("T")
Source = str | os.PathLike[str] | Scenario | Iterable[Scenario]

_WINDOWS: dict[str, WindowName] = {
    "assertions": "load",
    "steady_assertions": "steady",
    "recovery_assertions": "recovery",
}
_CHAOS_KEYS = ("fault", "recovery", "steady_assertions", "recovery_assertions")
_QUOTED_SECRET = re.compile(r"(\.target(?:\.url|\.chat|\.headers.*?)? must be .*?), not .*", re.DOTALL)


@dataclass(frozen=True)
class Plan:
    source: str | None
    recipe_name: str | None
    recipe: Recipe
    scenarios: list[tuple[Scenario, ReadyTarget]]

    def warnings(self) -> list[str]:
        return [warning for scenario, target in self.scenarios if (warning := target.warning(scenario))]


def make_plan(source: Source, recipe: str | Recipe | None = None) -> Plan:
    """Only the selected scenarios' targets are imported, and only they need their environment variables."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        data, place, folder, name = read_toml(path), str(path), path.absolute().parent, path.name
        name = name.encode(errors="replace").decode()  # a file's name need not be valid Unicode, and JSON must be
    else:
        given = list(source) if isinstance(source, Iterable) else [source]
        data, place, folder, name = {"scenarios": list(map(_with_target, given))}, "stress", Path.cwd(), None
    found = [_QUOTED_SECRET.sub(r"\1.", problem.removeprefix(": ")) for problem in problems(data, StressFile, "")]
    tables = list(map(_table, data["scenarios"])) if isinstance(data.get("scenarios"), list) else []
    labels = [_sound(table, Labels) for table in tables]
    chosen = _chosen_recipe(_table(data.get("recipes")), recipe, found)
    picked = _pick(labels, chosen, f"recipes.{recipe}" if isinstance(recipe, str) else "recipe", found)

    repeated = [scenario_id for scenario_id, count in Counter(one.id for one in labels if one).items() if count > 1]
    found += [f"more than one scenario has the id {scenario_id!r}. Rename one." for scenario_id in repeated]
    targets: dict[int, ReadyTarget] = {}
    for index, table in enumerate(tables):
        _check_scenario(table, f"scenarios[{index}]", found)
        if target := _sound(table.get("target"), Target):
            with _noting(f"scenarios[{index}].target", found):
                target_kind(target)
                if index in picked:
                    targets[index] = prepare_target(target, folder)
    if found or chosen is None:
        heading = f"{place}: {len(found)} problems.\n  " if len(found) > 1 else f"{place}: "
        raise InputError(heading + "\n  ".join(found))
    scenarios = convert(data, StressFile, place).scenarios
    recipe_name = recipe if isinstance(recipe, str) else None
    return Plan(name, recipe_name, chosen, [(scenarios[index], target) for index, target in targets.items()])


def _with_target(scenario: Any) -> Any:
    """From Python, a bare callable stands for `Target(python=...)`."""
    table = _table(scenario)
    return table | {"target": Target(python=table["target"])} if callable(table.get("target")) else scenario


def _table(value: Any) -> dict[str, Any]:
    return fields_of(value) if isinstance(value, Struct) else dict(value) if isinstance(value, Mapping) else {}


def _sound(value: Any, kind: type[T]) -> T | None:
    """None if the value has problems of shape, which are listed with the whole file's."""
    return None if problems(value, kind, "") else convert(value, kind, "")


@contextmanager
def _noting(key: str, found: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        found.append(f"{key}: {error}")


def _chosen_recipe(recipes: dict[str, Any], recipe: str | Recipe | None, found: list[str]) -> Recipe | None:
    if not isinstance(recipe, str):
        found += problems(recipe or Recipe(), Recipe, "recipe")
        return _sound(recipe or Recipe(), Recipe)
    if recipe not in recipes:
        remedy = did_you_mean(recipe, recipes) if recipes else "None is defined; name no recipe to run every scenario."
        found.append(f"there is no recipe {recipe!r}. {remedy}")
        return None
    return _sound(recipes[recipe], Recipe)


def _pick(labels: list[Labels | None], recipe: Recipe | None, key: str, found: list[str]) -> list[int]:
    if recipe is None:
        return []
    picked = [index for index, one in enumerate(labels) if one and is_selected(one, recipe)]
    if labels and all(labels):
        found += [f"{key}: {problem}" for problem in unknown_names([one for one in labels if one], recipe)]
        if not picked:
            found.append(f"{key} selects no scenario. Widen its select, or shorten its exclude.")
    return picked


def _check_scenario(table: dict[str, Any], key: str, found: list[str]) -> None:
    if isinstance(table.get("id"), str):
        with _noting(f"{key}.id", found):
            checked_name(table["id"], "scenario id")
    given = [name for name, value in table.items() if value is not None]
    kind = table.get("kind", "load")
    if kind == "load":
        stray = [name for name in _CHAOS_KEYS if name in given]
        found += [f'{key}.{name} is for chaos scenarios. Remove it, or set kind = "chaos".' for name in stray]
    elif kind == "chaos":
        examples = {"fault": "{ probability = 0.1 }", "recovery": "10"}
        missing = [name for name in examples if name not in given]
        found += [f"{key}.{name} is missing. Add it, like {name} = {examples[name]}." for name in missing]
        if "assertions" in given:
            found.append(f"{key}.assertions is for load scenarios. Use steady_assertions and recovery_assertions.")
    for name, window in _WINDOWS.items():
        for index, text in enumerate(table[name] if isinstance(table.get(name), list | tuple) else ()):
            if isinstance(text, str):
                with _noting(f"{key}.{name}[{index}]", found):
                    parse_assertion(text, window)

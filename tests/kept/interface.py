"""All that a program can name: Python names and arguments, commands and flags, routes and their fields.

Before a release, add what is new to the record: `PYTHONPATH=tests python tests/kept/interface.py`.
"""

import inspect
import re
import typing
from pathlib import Path

import backtape
import backtape.stress
from backtape.web.application import create_app
from support.cli import all_commands, flags_of

RECORD = Path(__file__).with_suffix(".txt")


def arguments_of(function):
    """One that can be given by position has to keep its position too."""
    return {
        f"{place}:{each.name}" if each.kind is each.POSITIONAL_OR_KEYWORD else each.name
        for place, each in enumerate(inspect.signature(function).parameters.values())
    }


def attributes_of(kind):
    names = {*dir(kind), *getattr(kind, "__annotations__", ())} - {*dir(Exception), *dir(tuple), "of"}
    return {name for name in names if not name.startswith("_")}


def python_names():
    for module in (backtape, backtape.stress):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(thing):
                yield f"{path}()", arguments_of(thing)
                returned = inspect.signature(thing).return_annotation
                for kind in (returned, *typing.get_args(returned)):
                    is_ours = inspect.isclass(kind) and kind.__module__.startswith("backtape")
                    if is_ours and kind.__name__ not in module.__all__:
                        yield f"{path}() returns", attributes_of(kind)
                continue
            yield path, attributes_of(thing)
            for method in sorted(attributes_of(thing)):
                if inspect.isfunction(function := getattr(thing, method, None)):
                    yield f"{path}.{method}()", arguments_of(function)


def routes():
    document = create_app(None).openapi()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            names = {each["name"] for each in operation.get("parameters", ())}
            for body in re.findall(r"#/components/schemas/(\w+)", str(operation.get("requestBody"))):
                names |= set(document["components"]["schemas"][body].get("properties", ()))
            yield f"{method.upper()} {path}", names


def present():
    commands = ((f"backtape {name}", flags_of(command)) for name, command in all_commands().items())
    return dict([*python_names(), *commands, *routes()])


def released():
    lines = (line.partition(" | ") for line in RECORD.read_text().splitlines())
    return {name: set(parts.split()) for name, _, parts in lines}


if __name__ == "__main__":
    before, now = released(), present()
    parts = {name: sorted(before.get(name, set()) | now.get(name, set())) for name in sorted(before | now)}
    RECORD.write_text("".join(f"{name} | {' '.join(each)}".removesuffix(" | ") + "\n" for name, each in parts.items()))

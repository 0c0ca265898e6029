"""From stored or live code to an agent that can decide, or to one clear error."""

import copy
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any

from backtape.adapters.agent_code.bundle import decode_bundle
from backtape.adapters.agent_code.importer import FILENAME_PREFIX, Importer
from backtape.events.errors import BacktapeError, InputError, did_you_mean

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class FunctionAgent:
    """A plain function `decide(ctx, **params)` in the shape of an agent."""

    def __init__(self, function: Callable[..., object], params: Mapping[str, Any]) -> None:
        self.decide = partial(function, **params) if params else function


def build_agent(data: bytes, params: Mapping[str, Any], folder: str | None = None) -> object:
    """A fresh agent, with fresh module state. `folder` is where its `__file__` points."""
    return _instantiate(*_imported(data, folder), params, folder)


def stored_agent_maker(data: bytes, params: Mapping[str, Any], folder: str | None) -> Callable[[], object]:
    """Imports the code once. Each call then builds an agent."""
    return _maker(*_imported(data, folder), params, folder)


def live_agent_maker(agent: object, params: Mapping[str, Any]) -> Callable[[], object]:
    return _maker(agent, "agent", params, None)


def _maker(agent: Any, place: str, params: Mapping[str, Any], folder: str | None) -> Callable[[], object]:
    """For an agent that has been built before, so that its signatures need no second look."""

    def make() -> object:
        if not inspect.isclass(agent):
            return _throwaway(agent)
        with reported(f"{agent_name(agent)} could not be created", place, folder):
            return agent(**copy.deepcopy(dict(params)))

    return make


def instantiate(agent: object, params: Mapping[str, Any]) -> object:
    """The same checks for a class, function or object that is already in this process."""
    return _instantiate(agent, "agent", params, None)


def own_copy(agent: object) -> object | None:
    """A copy for a run to change. None if it holds a lock, a connection, or a queue that ties it to its caller."""
    if inspect.isclass(agent) or inspect.isfunction(agent):
        return agent
    copied: dict[int, Any] = {id(module): module for module in list(sys.modules.values())}  # these are shared
    try:
        twin = copy.deepcopy(agent, copied)
    except Exception:
        return None
    is_tied = any(type(each).__module__.partition(".")[0] in ("asyncio", "_asyncio") for each in copied.values())
    return None if is_tied else twin


def _throwaway(agent: object) -> object:
    if (twin := own_copy(agent)) is not None:
        return twin
    try:
        return copy.copy(agent)
    except Exception:
        return agent


def _imported(data: bytes, folder: str | None) -> tuple[object, str]:
    bundle = decode_bundle(data)
    place = on_disk(FILENAME_PREFIX + bundle.entry, folder)
    with reported(f"{bundle.entry} could not be imported", place, folder):
        module = Importer(bundle, folder).entry_module()
    if bundle.name not in vars(module):
        known = _defined_in(module)
        remedy = did_you_mean(bundle.name, known) if known else "It defines no class. Add one with decide(self, ctx)."
        raise InputError(f"{place}: nothing here is named {bundle.name!r}. {remedy}")
    return vars(module)[bundle.name], place


def agent_name(agent: object) -> str:
    named = agent.func if isinstance(agent, partial) else agent
    return named.__name__ if inspect.isclass(named) or inspect.isroutine(named) else type(named).__name__


def _instantiate(agent: Any, place: str, params: Mapping[str, Any], folder: str | None) -> object:
    name = agent_name(agent)
    params = copy.deepcopy(dict(params))  # an agent that changes a list must not change the next run's
    if inspect.isroutine(agent) or isinstance(agent, partial):
        place = _defined_at(agent, folder) or place
        _check_params(agent, params, f"{place}: {name}", skip=1)
        _check_decide(agent, params, f"{place}: {name}", f"def {name}(ctx)")
        return FunctionAgent(agent, params)
    if inspect.isclass(agent):
        _check_params(agent, params, f"{_defined_at(agent.__init__, folder) or place}: {name}", skip=0)
        with reported(f"{name} could not be created", place, folder):
            agent = agent(**params)
    elif params and hasattr(agent, "decide"):
        raise InputError(
            f"{place}: agent.params cannot be applied to a {name} that is already created. "
            "Pass the class itself, or remove the params."
        )
    decide = getattr(agent, "decide", None)
    if not callable(decide):
        raise InputError(f"{place}: {name} has no decide method. Add `def decide(self, ctx)` to it.")
    _check_decide(decide, {}, f"{_defined_at(decide, folder) or place}: {name}.decide", "def decide(self, ctx)")
    return agent


def _signature(function: Callable[..., object]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may have none
        return None


def _check_params(function: Callable[..., object], params: Mapping[str, Any], subject: str, skip: int) -> None:
    signature = _signature(function)
    if signature is None:
        return
    parameters = list(signature.parameters.values())
    named = {parameter.name: parameter for parameter in parameters[skip:] if parameter.kind in _NAMED}
    unknown = [name for name in params if name not in named]
    if unknown and not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        remedy = did_you_mean(unknown[0], named) if named else "It takes none, so remove agent.params."
        raise InputError(f"{subject} has no parameter {unknown[0]!r}. {remedy}")
    missing = [name for name, parameter in named.items() if parameter.default is parameter.empty and name not in params]
    if missing:
        example = ", ".join(f"{name} = ..." for name in missing)
        raise InputError(
            f"{subject} needs {', '.join(map(repr, missing))}. Under [agent], set params = {{ {example} }}."
        )


def _check_decide(decide: Callable[..., object], params: Mapping[str, Any], subject: str, shape: str) -> None:
    if inspect.isgeneratorfunction(decide) or inspect.isasyncgenfunction(decide):
        raise InputError(f"{subject} uses yield, so calling it would run nothing. Call ctx.buy and ctx.sell instead.")
    try:
        # A decorator may supply arguments of its own, so only the outermost signature counts.
        inspect.signature(decide, follow_wrapped=False).bind(None, **params)
    except TypeError:
        raise InputError(f"{subject} must take the context as its one argument. Write it as `{shape}`.") from None
    except ValueError:  # compiled code may have no signature
        return


def _defined_in(module: ModuleType) -> list[str]:
    return [
        name
        for name, value in vars(module).items()
        if not name.startswith("_") and getattr(value, "__module__", None) == module.__name__
    ]


def _defined_at(function: object, folder: str | None) -> str | None:
    code = getattr(function, "__code__", None)
    if code is None or code.co_filename == "<string>":  # written by dataclasses
        return None
    return f"{on_disk(code.co_filename, folder)}, line {code.co_firstlineno}"


def on_disk(filename: str, folder: str | None) -> str:
    return os.path.join(folder or "", filename.removeprefix(FILENAME_PREFIX))


@contextmanager
def reported(what: str, place: str, folder: str | None, kind: type[InputError] = InputError) -> Iterator[None]:
    """Turns whatever the agent's code raises into an InputError that points at its line."""
    try:
        yield
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        if isinstance(error, SyntaxError) and error.filename:
            frames.append((error.filename, error.lineno or 1))
        own = [frame for frame in frames if frame[0].startswith(FILENAME_PREFIX)]
        live = [frame for frame in frames if os.path.dirname(frame[0]) != os.path.dirname(__file__)]
        for filename, line in own[-1:] or live[:1]:
            place = f"{on_disk(filename, folder)}, line {line}"
        raise kind(f"{place}: {what}: {_cause(error)}") from error


def _cause(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return f'it exited ({error.code!r}). Remove the exit, or put it under `if __name__ == "__main__":`.'
    if isinstance(error, BacktapeError):
        return str(error)
    message = error.msg if isinstance(error, SyntaxError) else str(error)
    cause = f"{type(error).__name__}: {message}".rstrip(":. ") + "."
    if isinstance(error, ModuleNotFoundError):
        return f"{cause} Install it in Backtape's environment, or put the module in the folder of the agent's file."
    return cause

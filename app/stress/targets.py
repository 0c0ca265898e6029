"""Targets made ready: checked, imported and filled in from the environment, with nothing sent yet."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from backtape.adapters.specs.conversion import fields_of
from backtape.adapters.stress.scratch_stream import scratch_commits
from backtape.events.errors import InputError
from backtape.stress.driver import Call
from backtape.stress.python_targets import load_callable
from backtape.stress.schedule import Schedule
from backtape.stress.spec import Scenario, Target

_TIMEOUT_S = 10.0
_CHAT_TIMEOUT_S = 60.0
_BATCH = 10
_OPTIONS = {
    "url": ("method", "headers", "body", "statuses"),
    "python": (),
    "chat": ("model", "api_key_env", "prompt", "max_tokens", "headers", "body"),
    "bus": ("batch",),
}


@dataclass(frozen=True)
class ReadyTarget:
    description: str
    timeout_s: float
    open: Callable[[Scenario], AbstractAsyncContextManager[Call]]
    warning: Callable[[Scenario], str | None] = lambda _: None


def target_kind(target: Target) -> str:
    given = [name for name, value in fields_of(target).items() if value is not None and value is not False]
    kinds = [name for name in given if name in _OPTIONS]
    if len(kinds) != 1:
        found = f"has {' and '.join(kinds)}" if kinds else "names nothing to call, and there is no default"
        raise InputError(f"it {found}. Give exactly one of url, python, chat and bus.")
    if stray := [name for name in given if name not in (*kinds, "timeout", *_OPTIONS[kinds[0]])]:
        raise InputError(f"a {kinds[0]} target takes no {' or '.join(stray)}. Remove that.")
    return kinds[0]


def prepare_target(target: Target, folder: Path) -> ReadyTarget:
    kind = target_kind(target)
    timeout_s = target.timeout or (_CHAT_TIMEOUT_S if kind == "chat" else _TIMEOUT_S)
    if kind == "python":
        call, name = load_callable(target.python, folder)
        return ReadyTarget(name, timeout_s, lambda _: nullcontext(call))
    if kind == "bus":
        batch = target.batch or _BATCH
        return ReadyTarget(
            f"bus commits of {batch} events",
            timeout_s,
            lambda scenario: scratch_commits(batch, timeout_s, Schedule.of(scenario).end_s + scenario.drain),
        )
    from backtape.stress.http_targets import chat_cost_warning, chat_request, http_calls, http_request

    request = chat_request(target) if kind == "chat" else http_request(target)
    return ReadyTarget(
        request.description,
        timeout_s,
        lambda _: http_calls(request),
        lambda scenario: chat_cost_warning(scenario, request) if kind == "chat" else None,
    )

"""Making chosen decisions of a run again."""

import signal
from collections.abc import Iterable, Mapping
from typing import Any

from backtape.api.event_loop import in_session
from backtape.api.result import Result
from backtape.events.errors import BacktapeError
from backtape.events.times import Moment, to_ms
from backtape.service.ask.questions import check_request, estimate_ask
from backtape.service.ask.record import Ask, asks_of
from backtape.service.ask.run import ask_run
from backtape.service.lifecycle.consent import Consent, require_consent
from backtape.service.lifecycle.estimate import confirm_cost
from backtape.service.runner.halt import Halt, halting_on


class AskUnfinishedError(BacktapeError):
    """A budget, the provider or a cancel ended an ask early. `ask` has the answers that were made."""

    def __init__(self, unfinished: Ask) -> None:
        super().__init__(f"The ask ended before it had all its answers. {unfinished.error}")
        self.ask = unfinished


def ask(
    run_id: str | Result,
    at: Moment | Iterable[Moment],
    settings: Mapping[str, Any] | None = None,
    *,
    times: int = 1,
    agent: object | None = None,
    yes: Consent = False,
) -> Ask:
    """Makes the decisions at these times again, `times` each, from their recorded state. The run is untouched.

    `settings` give another skill, model or parameter, like {"agent.skill": "bold.toml"}. `agent` is a fresh one, for a
    run whose code could not be stored. `yes` agrees to run an imported run's code, and accepts a model's cost.
    """
    asked_id, changes, halt = _id_of(run_id), dict(settings or {}), Halt()
    moments = [to_ms(each, "at") for each in (at if isinstance(at, Iterable) and not isinstance(at, str) else [at])]
    check_request(moments, changes, times)
    in_session(lambda session: require_consent(session.bus, asked_id, yes))
    if yes is not True:
        confirm_cost([in_session(lambda session: estimate_ask(session, asked_id, moments, changes, times))], yes)
    with halting_on(signal.SIGINT, halt, "cancelled"), halting_on(signal.SIGTERM, halt, "cancelled"):
        asked = in_session(lambda session: ask_run(session, asked_id, moments, changes, times, None, agent, halt))
    if asked.status != "complete":
        raise AskUnfinishedError(asked)
    return asked


def asks(run_id: str | Result) -> list[Ask]:
    """The earlier asks about a run, oldest first."""
    return in_session(lambda session: asks_of(session, _id_of(run_id)))


def _id_of(run: str | Result) -> str:
    return run.run_id if isinstance(run, Result) else run

"""Starting a paper run."""

from backtape.adapters.specs import load_spec
from backtape.api.foreground import OnError, OnProgress, Start, drive_blocking, listening
from backtape.api.result import Result
from backtape.api.run import SpecSource
from backtape.events.control import Owner, RunState
from backtape.events.errors import InputError
from backtape.events.names import checked_name
from backtape.events.spec import Spec
from backtape.live.start import prepare_paper, store_paper
from backtape.service.lifecycle.consent import Consent
from backtape.service.runner.attempt import RunOptions
from backtape.service.session import Session


def paper(
    spec: SpecSource,
    *,
    run_id: str | None = None,
    yes: bool = False,
    on_progress: OnProgress | None = None,
    on_error: OnError | None = None,
) -> Result:
    """Trades a spec's `[live]` bars with the paper broker, until `market.end` or until the run is stopped.

    Raises `RunUnfinishedError` if it is cancelled or fails; `resume` then continues it. `yes` accepts a model that has
    no `max_usd`. The listeners are those of `run`.
    """
    return drive_blocking(new_paper_run(spec, run_id, yes), listening(on_progress, on_error)).completed()


def new_paper_run(source: SpecSource, run_id: str | None, consent: Consent) -> Start:
    """Reads and checks the input now, so that a mistake is found before any server is started."""
    if run_id is not None:
        checked_name(run_id)
    spec = load_spec(source)
    prepared = prepare_paper(spec)
    _accept_open_cost(spec, consent)

    async def start(session: Session, owner: Owner, options: RunOptions) -> RunState:
        options.agent = prepared.run.agent.instance
        return await store_paper(session.bus, prepared, run_id, owner)

    return start


def _accept_open_cost(spec: Spec, consent: Consent) -> None:
    model = spec.model
    if model is None or model.max_usd is not None or model.usd_per_million_input == model.usd_per_million_output == 0:
        return
    question = f"This run will call {model.name} for as long as it lasts, with no limit on the cost."
    if not (consent(question) if callable(consent) else consent):
        raise InputError(f"{question} Set model.max_usd, or add --yes, or from Python pass yes=True.")

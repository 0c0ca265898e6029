"""What cannot be done with the two kinds of log that no agent played through: a recost's, and an ask's."""

from backtape.adapters.bus import Bus, UnreadableStateError
from backtape.events.control import Plan, RunState
from backtape.events.digest import content_name
from backtape.events.errors import InputError
from backtape.events.provenance import provenance_of

ASK_LABEL = "ask_of"
RECOST_LABEL = "recost_of"


def is_ask(state: RunState) -> bool:
    return ASK_LABEL in state.labels


def ask_id(run: RunState, number: int) -> str:
    """A run's asks are numbered from 1 with no gap, so that they are found without reading every run's state."""
    return f"ask-{content_name(f'{run.run_id} {provenance_of(run).creation}'.encode())[:10]}-{number}"


async def asks_kept(bus: Bus, run: RunState) -> dict[str, bool]:
    """The id of each ask about the run, oldest first, and whether it is still there."""
    kept: dict[str, bool] = {}
    while True:
        own_id = ask_id(run, len(kept) + 1)
        try:
            if (found := await bus.control.get(own_id)) is None:
                return kept
            kept[own_id] = found[0].type != "removed"
        except UnreadableStateError:  # reading it makes its state again
            kept[own_id] = True


def require_run(state: RunState) -> None:
    if is_ask(state):
        asked = state.labels[ASK_LABEL]
        raise InputError(
            f"{state.run_id} is not a run: it holds the answers of an ask about run {asked}. "
            f"`backtape ask {asked}` shows them."
        )


def require_own_agent(state: RunState, plan: Plan, verb: str) -> None:
    """For whatever would run the agent. It would see another account than the one that it decided on."""
    require_run(state)
    if plan.recost_of is not None:
        raise InputError(
            f"Run {state.run_id} is a recost: it plays the decisions of run {plan.recost_of}, and no agent made them "
            f"for its account. {verb} run {plan.recost_of} instead."
        )

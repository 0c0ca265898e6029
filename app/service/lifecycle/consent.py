"""An imported run's agent is someone else's code. It runs only once the user has agreed."""

from collections.abc import Callable

from backtape.adapters.agent_code import bundle_files
from backtape.adapters.bus import Bus
from backtape.engine.core import configs_of
from backtape.events.errors import InputError
from backtape.service.store.registry import read_state
from backtape.service.store.stored_run import read_plan

Consent = bool | Callable[[str], bool]  # given beforehand, or asked for with a description


async def require_consent(bus: Bus, run_id: str, consent: Consent) -> None:
    state = await read_state(bus, run_id)
    if not state.imported:
        return
    plan = await read_plan(bus, state)
    agents = {config.agent.source: config.agent for config in configs_of(plan.config, plan.turns)}
    parts = []
    for source, agent in agents.items():
        is_code = source is not None and agent.kind == "python"
        files = ", ".join(bundle_files(await bus.content.get("blob", source))) if source and is_code else agent.kind
        parts.append(f"{agent.name} ({files}; SHA-256 {source})")
    origin = state.labels.get("imported_from", "an export")
    question = f"Run {run_id} came from {origin}. This will run its agent with your permissions: {'; '.join(parts)}."
    if state.model:
        question += f" Decisions that its log does not hold will call the model {state.model.name} at your expense."
    if plan.live and state.status != "complete":
        question += f" It is a paper run, and will read live bars from {plan.live.spec.exchange or 'the bus'}."
    if not (consent(question) if callable(consent) else consent):
        raise InputError(f"{question} If you trust whoever made it, add --yes, or from Python pass yes=True.")

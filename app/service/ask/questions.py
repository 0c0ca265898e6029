"""What an ask will put to whom, and what that should cost. All that can be wrong with it is found here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.engine.core import configs_of
from backtape.engine.rehearsal import is_same_agent
from backtape.events.config import RunConfig
from backtape.events.errors import InputError
from backtape.events.model import ModelSpec, without_reuse
from backtape.events.run import RunForked
from backtape.service.ask.times import check_times
from backtape.service.lifecycle.estimate import CONFIRM_OVER_USD, Estimate, estimate_rest
from backtape.service.lifecycle.fork import changed_config
from backtape.service.lifecycle.setup import setup_after
from backtape.service.runner.agents import PreparedAgent, on_stored_ticks
from backtape.service.session import Session
from backtape.service.store.origins import require_own_agent
from backtape.service.store.stored_run import StoredRun, read_run

MAX_TIMES = 1_000
_AGENT_KEYS = ("skill", "python", "params", "seed", "files")


@dataclass(frozen=True)
class Questions:
    """The chosen decisions that one config made. A fork has several configs."""

    times: Sequence[int]
    history: Sequence[RunConfig]  # the run's, up to that one
    took_over_at: int  # the recorded agent made every decision after this time
    config: RunConfig  # with the settings
    agent: PreparedAgent
    model: ModelSpec | None

    @property
    def is_same_agent(self) -> bool:
        return is_same_agent(self.history[-1].agent, self.config.agent)


def check_request(at: Sequence[int], settings: Mapping[str, Any], times: int) -> None:
    if not at:
        raise InputError("ask needs the time of a decision. `backtape audit RUN` lists them.")
    if type(times) is not int or not 1 <= times <= MAX_TIMES:
        raise InputError(f"times must be a whole number from 1 to {MAX_TIMES:,}, not {times!r}.")
    for key in settings:
        section, name = [*key.split("."), ""][:2]
        if section != "model" and (section != "agent" or name not in _AGENT_KEYS):
            remedy = "recost" if section == "broker" else "fork"
            raise InputError(
                f"ask keeps the recorded account, market and schedule, so it cannot change {key}. It takes model.* and "
                f"agent.{', agent.'.join(_AGENT_KEYS)}. For other keys, see `backtape {remedy}`."
            )


async def prepare_questions(
    bus: Bus, run: StoredRun, at: Sequence[int], settings: Mapping[str, Any], folder: Path | None
) -> list[Questions]:
    """This builds the agent, so get an imported run's consent first."""
    require_own_agent(run.state, run.plan, "Ask about")
    await check_times(bus, run, at)
    forks = [turn for turn in run.taken_turns if isinstance(turn, RunForked)]
    prepared = []
    for count, grouped in groupby(sorted(set(at)), lambda time: sum(fork.at < time for fork in forks)):
        times, history = list(grouped), configs_of(run.config, forks[:count])
        config, agent, model = await changed_config(bus, await setup_after(bus, run, forks[:count]), settings, folder)
        agent = await on_stored_ticks(bus, agent, config.market, run.segments, times[0])
        while count and is_same_agent(history[count - 1].agent, history[-1].agent):
            count -= 1
        took_over_at = forks[count - 1].at if count else -1
        prepared.append(Questions(times, history, took_over_at, config, agent, without_reuse(model)))
    return prepared


async def estimate_ask(
    session: Session,
    run_id: str,
    at: Sequence[int],
    settings: Mapping[str, Any],
    times: int = 1,
    folder: Path | None = None,
) -> Estimate:
    """Like `ask_run`, it builds the agent."""
    check_request(at, settings, times)
    bus, parts = session.bus, list[tuple[Estimate, float]]()
    async with bus.content.pinned():
        run = await read_run(bus, run_id)
        for each in await prepare_questions(bus, run, at, settings, folder):
            if each.model is not None:
                if each.agent.source is not None:
                    await bus.content.put("blob", each.agent.source)  # the estimate reads a skill from the bus
                whole = await estimate_rest(bus, run, None, each.config, each.model)
                parts.append((whole, len(each.times) * times / max(whole.decisions, 1)))
    decisions = len(set(at)) * times
    if not parts:
        return Estimate(model=None, decisions=decisions)

    def total(name: str) -> float:
        return round(float(sum(getattr(whole, name) * share for whole, share in parts)), 9)

    cost_usd = None if any(whole.cost_usd is None for whole, _ in parts) else total("cost_usd")
    return replace(
        parts[-1][0],
        model=", ".join(dict.fromkeys(str(whole.model) for whole, _ in parts)),
        decisions=decisions,
        calls=round(total("calls")),
        input_tokens=round(total("input_tokens")),
        output_tokens=round(total("output_tokens")),
        usd_per_decision=None if cost_usd is None else round(cost_usd / decisions, 9),
        cost_usd=cost_usd,
        seconds=total("seconds"),
        needs_confirmation=cost_usd is None or cost_usd > CONFIRM_OVER_USD,
    )

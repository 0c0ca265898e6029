"""`backtape estimate`, `budget`, `skills` and `stand-in`: the commands around language models."""

import sys
from contextlib import redirect_stdout, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from backtape.cli.output import JsonFlag, SpecArgument, say, show, show_json, show_table
from backtape.events.errors import InputError

if TYPE_CHECKING:
    from backtape.service.lifecycle.estimate import Estimate
    from backtape.service.store.skills import SkillVersion

UserOption = Annotated[str, typer.Option(metavar="NAME", help="One of a server's users.")]

_BASES = {
    "earlier_runs": "this model's earlier runs",
    "prompt_size": "the prompt's size",
    "assumed_prompt": "an assumed prompt",
}


def register(app: typer.Typer) -> None:
    for command in (estimate, budget, skills, stand_in):
        app.command()(command)


def estimate(spec: SpecArgument, as_json: JsonFlag = False) -> None:
    """Estimate what a spec's model will cost and how long it will take, without calling it."""
    from backtape.api import models

    with redirect_stdout(sys.stderr):
        whole = models.estimate(spec)
    if as_json:
        show_json(whole)
    elif whole.model is None:
        show(f"{whole.decisions:,} decisions. The spec has no model, so they cost nothing.")
    else:
        rows = [*map(_row, whole.parts), ("all", *_row(whole)[1:-1], "")] if whole.parts else [_row(whole)]
        header = ("model", "decisions", "calls", "tokens in", "tokens out", "a decision", "cost", "time", "from")
        show_table(header, rows, right=range(1, 8))
        if whole.cost_usd is None:
            say("A price is unknown. Set model.usd_per_million_input and model.usd_per_million_output.")


def budget(
    limit: Annotated[str | None, typer.Option("--set", metavar="USD|off", help="The new daily limit.")] = None,
    user: UserOption = "owner",
    as_json: JsonFlag = False,
) -> None:
    """Show or set the daily limit on model costs, which holds across all of a user's runs."""
    from backtape.api import models
    from backtape.service.spend.budgets import dollars

    found = models.budget(user) if limit is None else models.set_budget(_usd(limit), user)
    if as_json:
        show_json(found)
    else:
        cap = "with no daily limit" if found.limit_usd is None else f"of a daily limit of {dollars(found.limit_usd)}"
        show(f"{found.user} has spent {dollars(found.spent_usd)} on {found.day} (UTC), {cap}.")


def skills(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Every skill if absent.")] = None,
    version: Annotated[
        str | None, typer.Option(metavar="NUMBER|HASH", help="Print this version as a skill file.")
    ] = None,
    user: UserOption = "owner",
    as_json: JsonFlag = False,
) -> None:
    """List the versions of the skills that have been run, or print one of them."""
    from backtape.adapters.specs.skills import skill_toml
    from backtape.api import models
    from backtape.api.event_loop import in_session
    from backtape.service.store.skills import find_skill

    if name is None and version is not None:
        raise InputError("--version needs the skill's name, as in `backtape skills momentum --version 2`.")
    found = None if name is None else in_session(lambda session: find_skill(session.bus, user, name, version))
    if found is None or version is None:
        _list(models.skills(name, user), as_json)
    elif as_json:
        show_json(found)
    else:
        show(skill_toml(found.skill))


def stand_in(port: Annotated[int, typer.Option(min=0, max=65_535, help="0 takes any free one.")] = 8099) -> None:
    """Serve a scripted chat endpoint on loopback, to try a skill's spec with no model and no key."""
    import threading

    from backtape.adapters.model.stand_in import StandIn

    try:
        server = StandIn(port=port, keep_requests=False)
    except OSError as error:
        raise InputError(f"Port {port} cannot be used ({error.strerror}). Choose another with --port.") from None
    with server, suppress(KeyboardInterrupt):
        print(server.url, flush=True)
        say("Use that as model.base_url. The replies are scripted, and follow no strategy. Ctrl-C ends it.")
        threading.Event().wait()


def _list(versions: "list[SkillVersion]", as_json: bool) -> None:
    from backtape.service.store.skills import SHORT_VERSION

    if as_json:
        show_json(versions)
    elif versions:
        rows = [(each.name, str(each.number), each.version[:SHORT_VERSION], each.created_at) for each in versions]
        show_table(("skill", "number", "version", "created"), rows, right=[1])
    else:
        say("No skills yet. A skill is stored when it is first run.")


def _usd(text: str) -> float | None:
    try:
        return None if text.lower() in ("off", "none") else float(text.removeprefix("$"))
    except ValueError:
        raise InputError(f"--set takes a number of dollars, like 20, or off; not {text!r}.") from None


def _row(part: "Estimate") -> tuple[str, ...]:
    from datetime import timedelta

    from backtape.service.spend.budgets import dollars

    counts = (f"{count:,}" for count in (part.decisions, part.calls, part.input_tokens, part.output_tokens))
    costs = ("unknown" if usd is None else dollars(usd) for usd in (part.usd_per_decision, part.cost_usd))
    return str(part.model), *counts, *costs, str(timedelta(seconds=round(part.seconds))), _BASES.get(part.basis, "")

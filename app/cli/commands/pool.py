"""`backtape submit`, `wait`, `rerun`, `worker`, `workers` and `image`: the worker pool."""

import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

import typer

from backtape.cli.output import (
    BAD_VERDICT,
    IdOption,
    JsonFlag,
    RunArgument,
    SpecArgument,
    YesFlag,
    consent,
    say,
    show,
    show_json,
    show_table,
)

if TYPE_CHECKING:
    from backtape.service.store.info import RunInfo


def register(app: typer.Typer) -> None:
    for command in (submit, wait, rerun, worker, workers, image):
        app.command()(command)


def submit(spec: SpecArgument, run_id: IdOption = None, yes: YesFlag = False, as_json: JsonFlag = False) -> None:
    """Queue a backtest on the worker pool, and print its id."""
    from backtape.pool.early_launch import head_start

    with head_start(runs=1), redirect_stdout(sys.stderr):
        from backtape.api import pool

        queued = pool.submit(spec, run_id=run_id, yes=consent(yes))
    show_queued(queued, as_json)


def show_queued(run: "RunInfo", as_json: bool) -> None:
    show_json(run) if as_json else show(run.run_id)
    if run.error:
        say(f"warning: {run.error}")
    say(f"Run {run.run_id} is {run.status}. `backtape wait {run.run_id}` gives its result.")


def wait(
    run_ids: Annotated[list[str], typer.Argument(metavar="RUN...", help="Run ids, as `submit` printed them.")],
    timeout: Annotated[float | None, typer.Option(min=0, metavar="SECONDS", help="Give up after this long.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Wait for runs to end, and print their results. Ctrl-C leaves them running."""
    from backtape.api.event_loop import in_session
    from backtape.api.pool import why_late
    from backtape.api.result import why_unfinished
    from backtape.cli.progress import progress_bar
    from backtape.cli.summary import figure, show_summary
    from backtape.events.control import SETTLED, RunState
    from backtape.pool.settings import check_settings
    from backtape.pool.wait import wait_for_runs
    from backtape.service.session import Session
    from backtape.service.store.info import RunSummary
    from backtape.service.store.reports import read_run_summary

    async def ended(session: Session) -> tuple[list[RunState], list[RunSummary]]:
        with progress_bar("ticks") as on_progress:

            def on_states(states: Sequence[RunState]) -> None:
                if on_progress:
                    spends = [each.spent_usd for each in states]
                    on_progress.show_spend(None if None in spends else sum(usd or 0 for usd in spends))
                    on_progress(sum(each.ticks_done for each in states), sum(each.ticks_total for each in states))

            states = await wait_for_runs(session, run_ids, timeout, on_states, lambda text: say(f"warning: {text}"))
        return states, [await read_run_summary(session, run_id) for run_id in run_ids]

    check_settings()
    states, summaries = in_session(ended)
    if as_json:
        show_json(summaries)
    elif len(summaries) == 1:
        show_summary(summaries[0])
    else:
        names = ("total_return_pct", "sharpe", "max_drawdown_pct", "total_trades")
        rows = [
            (run.run_id, run.status, *(figure((run.metrics or {}).get(name), name) for name in names))
            if run.status == "complete"
            else (run.run_id, run.status, *[""] * len(names))
            for run in summaries
        ]
        show_table(("RUN", "STATUS", "RETURN %", "SHARPE", "DRAWDOWN %", "TRADES"), rows, right=[2, 3, 4, 5])
    if unfinished := [state for state in states if state.status != "complete"]:
        for state in unfinished:
            say(why_unfinished(state) if state.status in SETTLED else why_late(state))
        raise typer.Exit(BAD_VERDICT)


def rerun(
    parent: RunArgument,
    run_id: IdOption = None,
    queue: Annotated[bool, typer.Option("--queue", help="Run it on the worker pool, and print its id.")] = False,
    yes: YesFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Run a stored run's ticks, agent and settings again as a new run. A model is asked, and paid, anew."""
    from backtape.api.pool import rerunning, submit_rerun
    from backtape.cli.foreground import conclude, watch

    if queue:
        show_queued(submit_rerun(parent, run_id=run_id, yes=consent(yes)), as_json)
    else:
        conclude(watch(lambda: rerunning(parent, run_id, consent(yes))), as_json)


def worker() -> None:
    """Work on queued runs and jobs until idle for BACKTAPE_IDLE_EXIT seconds. SIGTERM hands the work back."""
    from backtape.adapters.launchers.port import ID_ON_STDIN, IMAGE_SETTING, WORKER_ID_SETTING
    from backtape.adapters.logs import configure_logging
    from backtape.api.event_loop import in_session
    from backtape.events.errors import InputError
    from backtape.pool.worker import Worker

    if os.environ.get(IMAGE_SETTING) and not os.environ.get("BACKTAPE_NATS_URL"):
        raise InputError("This worker has no BACKTAPE_NATS_URL, so it cannot find the queue. Add it to its secrets.")
    configure_logging("info")
    launched_as = os.environ.pop(WORKER_ID_SETTING, None)
    if launched_as == ID_ON_STDIN and not (launched_as := sys.stdin.readline().strip()):
        return
    in_session(lambda session: Worker(session, launched_as).serve())


def workers(as_json: JsonFlag = False) -> None:
    """List the live workers and what each is running."""
    from backtape.api.event_loop import in_session
    from backtape.pool.census import list_workers

    found = in_session(lambda session: list_workers(session.bus))
    if as_json:
        show_json(found)
    elif not found:
        say("There are no workers. `backtape submit` starts them as they are needed.")
    else:
        rows = [
            (each.id, each.status, each.run_id or each.job_id, each.host, each.pid, each.launcher, each.image)
            for each in found
        ]
        cells = [[str(cell or "-") for cell in row] for row in rows]
        show_table(("WORKER", "STATUS", "WORK", "HOST", "PID", "LAUNCHER", "IMAGE"), cells)


def image(
    pin: Annotated[str | None, typer.Argument(metavar="[IMAGE]", help="The image to pin.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show or pin the image that new Fly workers start from. Live workers keep theirs."""
    from backtape.api.pool import worker_image

    pinned = worker_image(pin)
    if as_json:
        show_json({"image": pinned})
    elif pinned:
        show(pinned)
    else:
        say("No image is pinned. Pin one with `backtape image IMAGE`.")

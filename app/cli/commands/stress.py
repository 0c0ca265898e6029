"""`backtape stress`: load and chaos scenarios, with a verdict that can gate a CI job."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from backtape.cli.output import BAD_VERDICT, JsonFlag, say, show_json


def register(app: typer.Typer) -> None:
    app.command(short_help="Run load and chaos scenarios against an endpoint, a callable or the bus.")(stress)


def stress(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A TOML file of [[scenarios]] and [recipes].")],
    recipe: Annotated[
        str | None, typer.Option(metavar="NAME", help="The recipe to follow. Without one, every scenario runs in turn.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run load and chaos scenarios against an HTTP endpoint, a chat model, an async function or the bus.

    Exits 0 when all passed, 1 when any failed and 2 when nothing could run. Ctrl-C keeps what was measured.
    """
    from backtape.cli.stress_tables import run_with_progress, show_results
    from backtape.projections.stress import StressRun
    from backtape.stress.api import run_to_end, try_to_store
    from backtape.stress.plan import make_plan
    from backtape.stress.runner import Runner

    warnings: list[str] = []

    def warn(text: str) -> None:
        warnings.append(text)
        say(f"warning: {text}")

    async def measure(runner: Runner) -> StressRun:
        return await try_to_store(await run_with_progress(runner), runner.plan, warn)

    with redirect_stdout(sys.stderr):  # what a target prints must not end up in the results
        runner = Runner(make_plan(file, recipe))
        for text in runner.plan.warnings():
            warn(text)
        run = run_to_end(measure(runner), runner.stop)
    if as_json:
        about = {"stress_id": run.summary.id, "stored": run.stored, "warnings": warnings}
        show_json(about | {"envelope": run.envelope, "scenarios": run.scenarios})
    else:
        show_results(run)
    if not run.passed:
        raise typer.Exit(BAD_VERDICT)

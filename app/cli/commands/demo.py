"""`backtape demo`: a first backtest, and the proof that it replays."""

from typing import TYPE_CHECKING, Annotated

import typer

from backtape.cli.output import BAD_VERDICT, JsonFlag, say, show, show_json

if TYPE_CHECKING:
    from backtape.api.foreground import Ending


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    model: Annotated[
        bool, typer.Option("--model", help="Show a language-model run, on a scripted stand-in that needs no key.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Backtest a synthetic market, then replay the run and compare the digests."""
    import msgspec

    from backtape.adapters.home import home_path
    from backtape.api.report import report
    from backtape.api.runs import replay
    from backtape.cli.foreground import conclude

    ending = _run_skill(as_json) if model else _run_rule(as_json)
    if not as_json or ending.state.status != "complete":
        conclude(ending, as_json)
    result = ending.completed()
    check, page = replay(result.run_id, agent=True), home_path().absolute() / "reports" / "demo.html"
    report(result.run_id, html=page)
    if as_json:
        show_json(msgspec.structs.asdict(result.info) | {"replay": check, "report": str(page)})
    elif check:
        title = "Replayed from the log" + (", with the stand-in shut down" if model else "")
        show(f"\n{title}\n  recorded  {result.digest}\n  replayed  {check.digest}\nThe digests match.")
        show(f"\nNext: `backtape audit {result.run_id}`, or `backtape init my-strategy` for an agent of your own.")
        show(f"Open the report in a browser: {page.as_uri()}")
    if not check:
        say(f"The replay differs. {check.error}")
        raise typer.Exit(BAD_VERDICT)


def _run_rule(as_json: bool) -> "Ending":
    from backtape.api.run import new_run
    from backtape.cli.foreground import watch
    from backtape.starter.demo import DEMO_LABELS, demo_spec

    say("Backtesting a moving-average cross on a synthetic market. Its results say nothing about any real one.")
    return watch(lambda: new_run(demo_spec(), None, True, DEMO_LABELS), always_show_bar=not as_json)


def _run_skill(as_json: bool) -> "Ending":
    from backtape.adapters.model.stand_in import StandIn
    from backtape.api.event_loop import in_session
    from backtape.api.models import estimate
    from backtape.api.run import new_run
    from backtape.api.runs import audit
    from backtape.cli.foreground import watch
    from backtape.cli.snapshot_text import show_snapshot
    from backtape.service.spend.budgets import dollars, refund
    from backtape.starter.demo import DEMO_SKILL, SCRIPTED_LABELS, demo_skill_spec

    say("Backtesting a skill on a synthetic market. No model is called: a scripted stand-in answers.")
    with StandIn() as stand_in:
        spec = demo_skill_spec(stand_in.model())
        expected = estimate(spec)
        say(f"The skill: {DEMO_SKILL.strategy}")
        say(f"The estimate: {expected.decisions} decisions for {dollars(expected.cost_usd or 0)}, at made-up prices.")
        ending = watch(lambda: new_run(spec, None, True, SCRIPTED_LABELS), always_show_bar=not as_json)
    if ending.result is not None:
        made_up_usd = ending.result.metrics["total_ai_cost_usd"]
        in_session(lambda session: refund(session.bus, ending.state.user, made_up_usd))
    if not as_json and ending.state.status == "complete":
        show("The decision behind the first order, as `backtape audit RUN --order 1` shows it:\n")
        show_snapshot(ending.state.run_id, audit(ending.state.run_id, order=1))
        show()
    return ending

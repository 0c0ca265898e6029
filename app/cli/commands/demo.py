"""`backtape demo`: a first backtest, and the proof that it replays."""

import typer

from backtape.cli.output import BAD_VERDICT, JsonFlag, say, show, show_json


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(as_json: JsonFlag = False) -> None:
    """Backtest a synthetic market, then replay the run and compare the digests."""
    import msgspec

    from backtape.api.reading import replay
    from backtape.api.running import new_run
    from backtape.cli.foreground import conclude, watch
    from backtape.starter.demo import DEMO_LABELS, demo_spec

    say("Backtesting a moving-average cross on a synthetic market. Its results say nothing about any real one.")
    ending = watch(lambda: new_run(demo_spec(), None, True, DEMO_LABELS), always_show_bar=not as_json)
    if not as_json or ending.state.status != "complete":
        conclude(ending, as_json)
    result = ending.completed()
    check = replay(result.run_id, agent=True)
    if as_json:
        show_json(msgspec.structs.asdict(result.info) | {"replay": check})
    elif check:
        show(f"\nReplayed from the log\n  recorded  {result.digest}\n  replayed  {check.digest}\nThe digests match.")
        show(f"\nNext: `backtape audit {result.run_id}`, or `backtape init my-strategy` for an agent of your own.")
    if not check:
        say(f"The replay differs. {check.error}")
        raise typer.Exit(BAD_VERDICT)

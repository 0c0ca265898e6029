"""`backtape data download`: bars and funding from an exchange."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from backtape.cli.output import BAD_VERDICT, JsonFlag, say, show, show_json, show_table


def download(
    exchange: Annotated[str, typer.Argument(metavar="EXCHANGE", help="A ccxt id, such as hyperliquid or binanceusdm.")],
    symbols: Annotated[list[str], typer.Argument(metavar="SYMBOL...", help="Such as BTC, BTCUSDT or BTC/USDT:USDT.")],
    interval: Annotated[str, typer.Option(metavar="LENGTH", help="A bar's length, such as 5m or 1d.")] = "1h",
    start: Annotated[str | None, typer.Option(metavar="TIME", help="Default: 1,000 bars before the end.")] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="A bare date includes that day. Default: now.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the files.")] = Path(),
    kind: Annotated[Literal["perp", "spot"] | None, typer.Option(help="Default: perp, where there is one.")] = None,
    funding: Annotated[bool, typer.Option(help="Fetch a perpetual's funding rates too.")] = True,
    mark: Annotated[
        bool | None, typer.Option("--mark/--no-mark", help="Fetch its mark prices too. Default: where there are any.")
    ] = None,
    url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="A proxy or mirror that gets every request.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Fetch closed bars, funding and mark prices from an exchange into CSV files.

    Run it again to continue after an interruption, or to bring the files up to date.
    Exits 1 when a symbol has no bar in the range.
    """
    from backtape.api.download import download_data
    from backtape.cli.progress import progress_bar

    try:
        with progress_bar("bars") as on_progress:
            result = download_data(
                exchange,
                symbols,
                interval=interval,
                start=start,
                end=end,
                out=out,
                kind=kind,
                funding=funding,
                mark=mark,
                url=url,
                on_progress=on_progress,
            )
    except KeyboardInterrupt:
        say("Interrupted. What was fetched is saved, and the same command continues from it.")
        raise typer.Exit(BAD_VERDICT) from None
    if as_json:
        show_json(result)
    elif result.files:
        rows = [(f.path, f.market, f"{f.rows:,}", f"{f.new_rows:,}", f.first, f.last) for f in result.files]
        show_table(("file", "market", "rows", "new", "first", "last"), rows, right=(2, 3))
        if result.spec:
            show(f"\nTo run on them, put this in a spec in the current folder:\n{result.spec}")
    for warning in result.warnings:
        say(f"warning: {warning}")
    if result.missing:
        raise typer.Exit(BAD_VERDICT)

"""`backtape data`: see how a file will be read, or download one."""

import json
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from backtape.cli.download import download
from backtape.cli.output import JsonFlag, show, show_json, show_table
from backtape.events.errors import InputError

if TYPE_CHECKING:
    from backtape.adapters.data.checks import DataCheck

_SYMBOLS_SHOWN = 12


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Check how a data file will be read, or download one.", no_args_is_help=True)
    group.command(short_help="Show how a data file will be read.")(check)
    group.command()(download)
    app.add_typer(group, name="data")


def _option(metavar: str | None, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def check(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Files or globs, which are read together.")],
    kind: Annotated[Literal["bars", "funding", "news", "actions"] | None, _option(None, "What the file holds.")] = None,
    calendar: Annotated[str | None, _option("NAME", "The exchange, such as XNYS. Default: 24/7.")] = None,
    timezone: Annotated[str | None, _option("ZONE", "Of times that name none, such as Europe/Athens.")] = None,
    news_timezone: Annotated[str | None, _option("ZONE", "The same for news, if it differs.")] = None,
    stamp: Annotated[Literal["open", "close"] | None, _option(None, "Which end of its bar a time is.")] = None,
    interval: Annotated[str | None, _option("LENGTH", "A bar's length, such as 5m, 1d or 1mo.")] = None,
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, _option(None, "How to read 01/02/03.")] = None,
    decimal: Annotated[Literal[".", ","] | None, _option(None, "The decimal mark.")] = None,
    encoding: Annotated[str | None, _option("NAME", "Of text that is not Unicode, such as cp1251.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    column: Annotated[
        list[str] | None, _option("MEANING=COLUMN", "A column's name or number, such as close=Last. Repeatable.")
    ] = None,
    adjusted: Annotated[
        Literal["none", "splits", "all"] | None, _option(None, "What the prices are already adjusted for.")
    ] = None,
    funding_unit: Annotated[
        Literal["fraction", "percent", "bps"] | None, _option(None, "The unit of funding rates.")
    ] = None,
    on_bad_row: Annotated[Literal["error", "skip"] | None, _option(None, "Default: error.")] = None,
    price_scale: Annotated[float | None, _option("FACTOR", "Multiplies the prices, such as 0.01 for pence.")] = None,
    where: Annotated[
        list[str] | None, _option("COLUMN=VALUE", "Keeps the rows with this value, such as SERIES=EQ. Repeatable.")
    ] = None,
    trust_actions: Annotated[
        bool, typer.Option("--trust-actions", help="Take splits and dividends as listed, whatever the prices show.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show how a file of bars, funding, news, or splits and dividends will be read.

    Each option is worked out from the data when it is absent, and is also a key of a spec's [market] section.
    Exits 2 when a run would refuse the file.
    """
    from backtape.adapters.data.options import as_flags
    from backtape.api.data import check_in_words

    options = {
        "calendar": calendar,
        "timezone": timezone,
        "news_timezone": news_timezone,
        "stamp": stamp,
        "interval": interval,
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "columns": dict(map(_column_choice, column)) if column else None,
        "adjusted": adjusted,
        "funding_unit": funding_unit,
        "on_bad_row": on_bad_row,
        "price_scale": price_scale,
        "where": _row_choices(where) if where else None,
        "trust_actions": trust_actions or None,
    }
    result = check_in_words(files, kind, options, as_flags)
    if as_json:
        show_json(result)
        return
    _show_check(result)
    if given := {key: value for key, value in options.items() if value is not None}:
        show("\nTo read it so in a run, put this under [market]:")
        for key, value in given.items():
            show(f"{key} = {_toml(value)}")


def _column_choice(text: str) -> tuple[str, str | int]:
    meaning, _, column = (part.strip() for part in text.partition("="))
    if not meaning or not column:
        raise InputError(f"--column: {text!r} is not MEANING=COLUMN. Write it like close=Last or close=5.")
    return meaning, int(column) if column.isdecimal() and len(column) < 10 else column


def _row_choices(texts: list[str]) -> dict[str, str | list[str]]:
    """A column that is given twice may have either value."""
    choices: dict[str, list[str]] = {}
    for text in texts:
        column, equals, value = (part.strip() for part in text.partition("="))
        if not column or not equals:
            raise InputError(f"--where: {text!r} is not COLUMN=VALUE. Write it like SERIES=EQ.")
        choices.setdefault(column, []).append(value)
    return {column: values if len(values) > 1 else values[0] for column, values in choices.items()}


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml_key(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _toml_key(key: str) -> str:
    return key if key.isascii() and key.replace("_", "").isalnum() else _toml(key)


def _show_check(result: "DataCheck") -> None:
    more = len(result.symbols) - _SYMBOLS_SHOWN
    facts = {
        "kind": result.kind,
        "rows": f"{result.rows:,}",
        "symbols": ", ".join(result.symbols[:_SYMBOLS_SHOWN]) + (f" and {more:,} more" if more > 0 else ""),
        "first": result.first_open,
        "last": result.last_open,
        "interval": result.interval,
        "times": result.stamp and f"read as each bar's {result.stamp}; the agent sees a bar at its close_time",
        "gaps": f"{result.gaps:,}" if result.kind in ("bars", "funding") else None,
        "columns": ", ".join(f"{meaning} = {_toml(column)}" for meaning, column in result.columns.items()),
    }
    show_table((), [(name, text) for name, text in facts.items() if text])
    if result.preview:
        rows = [[cell if isinstance(cell, str) else f"{cell:.12g}" for cell in row.values()] for row in result.preview]
        if len(rows) < result.rows:
            rows.insert(len(rows) // 2, ["..."] + [""] * (len(rows[0]) - 1))
        figures = [index for index, cell in enumerate(result.preview[0].values()) if not isinstance(cell, str)]
        show()
        show_table(list(result.preview[0]), rows, figures)
    if result.warnings:
        show()
    for warning in result.warnings:
        show(f"warning: {warning}")

"""Results go to stdout; progress and messages go to stderr."""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

BAD_VERDICT = 1
COULD_NOT_START = 2

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
YesFlag = Annotated[bool, typer.Option("--yes", "-y", help="Go ahead without asking.")]
IdOption = Annotated[str | None, typer.Option("--id", metavar="NAME", help="The new run's id. Generated if absent.")]
SpecArgument = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML spec. `backtape init` writes one.")]
MetricOption = Annotated[
    list[str] | None,
    typer.Option("--metric", metavar="FILE.py:NAME", help="Compute a function of your own from a result. Repeatable."),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the spec, like broker.taker_bps=3. Repeatable."),
]
RunArgument = Annotated[str, typer.Argument(metavar="RUN", help="A run id, as `backtape runs` lists them.")]

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def plain(text: str) -> str:
    """Headlines, notes and model output must not be able to steer the terminal."""
    return _CONTROL_CHARACTERS.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def show(text: str = "") -> None:
    print(plain(text))


def say(text: str) -> None:
    print(plain(text), file=sys.stderr)


def consent(yes: bool) -> bool | Callable[[str], bool]:
    """Given by `--yes`, or else asked for on a terminal. With neither, it is withheld."""
    if yes or not (sys.stdin.isatty() and sys.stderr.isatty()):
        return yes
    return lambda question: typer.confirm(f"{plain(question)} Go ahead?", err=True)


def show_json(document: object) -> None:
    import msgspec

    sys.stdout.flush()
    sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(document)) + b"\n")


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], right: Sequence[int] = ()) -> None:
    """Aligned columns that never wrap or cut a value. `right` lists the columns that hold figures."""
    lines = [[plain(cell).replace("\n", " ") for cell in row] for row in ([header] if header else []) + list(rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (cell.rjust(widths[i]) if i in right else cell.ljust(widths[i]) for i, cell in enumerate(line))
        print("  ".join(cells).rstrip())

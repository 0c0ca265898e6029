"""A command that could not start, as the JSON document that the HTTP API would give."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from backtape.cli.output import COULD_NOT_START, show_json
from backtape.events.errors import BacktapeError, BusError, ConflictError, DamageError, FencedError, NotFoundError

_CODES = {NotFoundError: "not_found", ConflictError: "conflict", BusError: "unavailable"}
_KEY = r"(?:market|broker|risk|signals|agent|model|models\[\d+\]|live)(?:\.[\w-]+|\[\d+\])+"
# A message names what is at fault first. Further on it may name the keys of a remedy, and those are not to blame.
_BLAMED = re.compile(rf"(?:^|: |^  |has no )(?!\w+\.(?:py|toml|csv)\b)({_KEY}|--[a-z-]+)", re.MULTILINE)


@contextmanager
def failing_as_json(arguments: Sequence[str]) -> Iterator[None]:
    """The error goes on its way, so stderr and the exit code are as they would be without `--json`."""
    try:
        yield
    except (DamageError, FencedError):
        raise  # these are verdicts on a run, and exit 1
    except BacktapeError as error:
        if "--json" in arguments:
            code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), "invalid")
            blamed = _BLAMED.search(str(error))
            _show_problem(code, str(error), blamed and blamed[1])
        raise
    except Exception as error:
        misuse: Any = error  # the parser's own errors, whose classes differ between versions of typer
        if "--json" in arguments and hasattr(error, "format_message") and misuse.exit_code == COULD_NOT_START:
            names = getattr(getattr(error, "param", None), "opts", None) or [getattr(error, "option_name", None)]
            _show_problem("invalid", misuse.format_message(), names[0])
        raise


def _show_problem(code: str, detail: str, field: str | None) -> None:
    show_json({"code": code, "detail": detail.encode(errors="replace").decode(), "field": field})

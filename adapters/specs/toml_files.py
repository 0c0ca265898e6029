"""TOML files, with syntax errors that show the line."""

import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from backtape.adapters.specs.values import MAX_DEPTH, too_deep
from backtape.adapters.text_files import read_text
from backtape.events.errors import InputError

_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
_WINDOWS_PATH = re.compile(r'"[^"]*\\[^"]*"')
_BARE_WORD = re.compile(r"""=\s*([^\s"'\[{#][^#,}]*?)\s*(?:[#,}]|$)""")
_PASTED = re.compile("[\u00a0\u202f\u2018\u2019\u201c\u201d\u201e]")
_BACKSLASH_REMEDY = (
    "In double quotes a backslash starts an escape. Write a Windows path with forward slashes, "
    r"""like "C:/data/btc.csv", or in single quotes, like 'C:\data\btc.csv'."""
)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = read_text(Path(path))
    nested = InputError(f"{path}: values are nested more than {MAX_DEPTH} levels deep. Flatten them.")
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise nested from None
    except ValueError as error:  # also a whole number with too many digits
        raise InputError(_syntax_message(str(path), text, str(error))) from None
    if too_deep(data):
        raise nested
    return data


def _syntax_message(path: str, text: str, complaint: str) -> str:
    lines = text.rstrip().split("\n")
    position = _POSITION.search(complaint)
    if position is None:
        return f"{path}: not valid TOML ({complaint.partition(';')[0]})."
    number = min(int(position[1] or len(lines)), len(lines))
    line, cause = lines[number - 1].strip(), complaint[: position.start()]
    if line.startswith("```"):
        remedy = "Remove the ``` lines that came with the pasted text."
    elif (odd := _PASTED.search(lines[number - 1].partition('"')[0])) is not None:
        remedy = f"It has a {unicodedata.name(odd[0]).lower()}, as pasted text may. Retype it as a plain one."
    elif cause == r"Illegal character '\n'":
        remedy = 'Close the quote. Text of several lines goes between triple quotes (""").'
    elif _WINDOWS_PATH.search(line):
        remedy = _BACKSLASH_REMEDY
    elif cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        remedy = "A key or section may appear only once."
    elif bare := _BARE_WORD.search(line):
        word = bare[1].lower()
        remedy = f"Write {word} in lower case." if word in ("true", "false") else "Put text in quotes; numbers go bare."
    else:
        remedy = "Write each line as key = value or as [section], and close every quote and bracket."
    # The line itself is left out: a mistyped one may hold a key or a password.
    return f"{path}, line {number}: not valid TOML ({cause[0].lower()}{cause[1:]}). {remedy}"

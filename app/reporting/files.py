"""Writing a report's file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from backtape.events.errors import InputError


@contextmanager
def replacing(path: Path, encoding: str = "utf-8") -> Iterator[TextIO]:
    """An earlier file stays as it was until the new one is whole. Missing folders are made."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name a file to write.")
    target = Path(os.path.realpath(path))
    is_stream = os.path.exists(path) and not os.path.isfile(path)  # such as /dev/stdout, which cannot be replaced
    draft = path if is_stream else target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", encoding=encoding, errors="replace", newline="") as file:
            yield file
        if not is_stream:
            draft.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        is_blocked = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "part of the path is a file" if is_blocked else (error.strerror or str(error)).lower()
        raise InputError(f"{path}: cannot write there ({cause}). Choose another place.") from None
    finally:
        if not is_stream:
            with suppress(OSError):
                draft.unlink()

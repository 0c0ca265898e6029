"""The lines of an agent's own code in a traceback."""

import linecache
import os
import sys
from collections.abc import Iterator
from pathlib import PurePath
from traceback import walk_tb
from types import FrameType

from backtape.adapters.agent_code.capture import is_captured
from backtape.adapters.agent_code.importer import FILENAME_PREFIX, bundle_of
from backtape.adapters.agent_code.source_files import LIBRARY_FOLDERS
from backtape.engine.failures import encodable
from backtape.events.run import Frame

_MOST_FRAMES = 12
_LONGEST_SOURCE = 200
_INLINED = ("<listcomp>", "<dictcomp>", "<setcomp>")  # these have no frame since Python 3.12


def logged_frames(error: BaseException, is_stored: bool) -> tuple[Frame, ...]:
    """The same wherever the agent runs.

    A class from a script has other line numbers in its stored copy, so its frames have only their text. Code that was
    not stored may hold a secret, so its frames have only their place.
    """
    frames = []
    for frame, line in _own_frames(error):
        code, bundle = frame.f_code, bundle_of(frame.f_globals)
        function = code.co_qualname.rpartition("<locals>.")[2]
        if bundle is not None and not is_captured(bundle):
            file = code.co_filename.removeprefix(FILENAME_PREFIX)
            frames.append(Frame(function=function, file=file, line=line, source=_source(frame, line)))
        elif is_stored:
            frames.append(Frame(function=function, source=_source(frame, line)))
        else:
            frames.append(Frame(function=function, file=encodable(os.path.basename(code.co_filename)), line=line))
    return tuple(frames)


def local_frames(error: BaseException) -> list[Frame]:
    """With the lines that a script has on this machine, for a message that is no part of the log."""
    frames = []
    for frame, line in _own_frames(error):
        code, bundle = frame.f_code, bundle_of(frame.f_globals)
        function, source = code.co_qualname.rpartition("<locals>.")[2], _source(frame, line)
        if bundle is not None and is_captured(bundle):
            frames.append(Frame(function=function, source=source))
        else:
            file = encodable(code.co_filename.removeprefix(FILENAME_PREFIX))
            frames.append(Frame(function=function, file=file, line=line, source=source))
    return frames


def _own_frames(error: BaseException) -> Iterator[tuple[FrameType, int]]:
    own = [(frame, line) for frame, line in walk_tb(error.__traceback__) if line and _is_own(frame)]
    yield from own[-_MOST_FRAMES:]


def _is_own(frame: FrameType) -> bool:
    code = frame.f_code
    if code.co_name in _INLINED:
        return False
    if code.co_filename.startswith(FILENAME_PREFIX):
        return True
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    is_generated = code.co_filename == "<string>" and package != "__main__"
    in_library = not LIBRARY_FOLDERS.isdisjoint(PurePath(code.co_filename).parts) or code.co_filename.endswith(
        (".pyx", ".pxi", ".pxd")
    )
    return not (package == "backtape" or package in sys.stdlib_module_names or is_generated or in_library)


def _source(frame: FrameType, line: int) -> str | None:
    """Every bundle has an `agent.py`, so linecache may hold another's."""
    filename, bundle = frame.f_code.co_filename, bundle_of(frame.f_globals)
    if bundle is None:
        text = linecache.getline(filename, line, frame.f_globals)
    else:
        text = "".join(bundle.files.get(filename.removeprefix(FILENAME_PREFIX), "").split("\n")[line - 1 : line])
    return encodable(text.strip()[:_LONGEST_SOURCE]) or None

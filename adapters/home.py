"""The folder that holds this user's embedded server and caches."""

import os
from pathlib import Path

from backtape.events.errors import InputError


def home_path() -> Path:
    """`BACKTAPE_HOME`, or `~/.backtape`. Created owner-only if it is absent."""
    setting = os.environ.get("BACKTAPE_HOME") or "~/.backtape"
    try:
        home = Path(setting).expanduser().resolve()
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
    except FileExistsError:
        cause = "it is a file"
    except OSError as error:
        cause = error.strerror or str(error)
    except RuntimeError as error:
        cause = str(error).rstrip(".")
    else:
        if os.access(home, os.R_OK | os.W_OK | os.X_OK):
            return home
        cause = "it is not writable"
    raise InputError(f"Cannot use {setting} as Backtape's home: {cause}. Set BACKTAPE_HOME to a folder of your own.")

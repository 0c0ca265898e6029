"""Numbers from the environment."""

import math
import os

from backtape.events.errors import InputError


def number_setting(name: str, default: float) -> float:
    text = os.environ.get(name, "").strip()
    try:
        number = float(text) if text else default
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise InputError(f"{name} is {text!r}, which is not a number of zero or more. Unset it to get {default:g}.")
    return number


def stale_after_s() -> float:
    """How long an owner may be silent before it counts as dead."""
    return number_setting("BACKTAPE_STALE_AFTER", 180)


def heartbeat_s() -> float:
    return number_setting("BACKTAPE_HEARTBEAT", min(10, stale_after_s() / 4))


def kill_after_s() -> float:
    """How long a worker lets an agent go on once its run has been told to end."""
    return number_setting("BACKTAPE_KILL_AFTER", 10)

"""The pool's numbers from the environment."""

import math
import os

from backtape.events.errors import InputError
from backtape.service.settings import heartbeat_s, kill_after_s, number_setting, stale_after_s

MAX_DEATHS = 3


def max_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    number = number_setting("BACKTAPE_MAX_WORKERS", cores)
    if number != int(number):
        raise InputError(f"BACKTAPE_MAX_WORKERS is {number:g}. Use a whole number.")
    return int(number)


def idle_exit_s() -> float:
    if os.environ.get("BACKTAPE_IDLE_EXIT", "").strip() == "never":
        return math.inf
    return number_setting("BACKTAPE_IDLE_EXIT", 30)


def may_fork() -> bool:
    """Whether a worker's children are forked from it. Otherwise each starts Python afresh."""
    chosen = os.environ.get("BACKTAPE_ISOLATION", "").strip() or "fork"
    if chosen not in ("fork", "spawn"):
        raise InputError(f"BACKTAPE_ISOLATION is {chosen!r}. Use fork or spawn.")
    return chosen == "fork" and hasattr(os, "fork")


def check_settings() -> None:
    """A mistake is reported to whoever made it, and not in the log of a worker that inherits it."""
    max_workers()
    idle_exit_s()
    kill_after_s()
    may_fork()
    if heartbeat_s() >= stale_after_s():
        raise InputError(
            f"BACKTAPE_HEARTBEAT ({heartbeat_s():g} s) is not below BACKTAPE_STALE_AFTER ({stale_after_s():g} s), so "
            "every live worker would look dead. Make it a quarter of that or less."
        )

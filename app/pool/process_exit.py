"""Ending a worker's process though an agent has left a thread running. Python would wait for it for ever."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def despite_stray_threads() -> Iterator[None]:
    before, code = set(threading.enumerate()), 2
    try:
        yield
        code = 0
    finally:
        if strays := [thread for thread in threading.enumerate() if thread not in before and not thread.daemon]:
            threading.Thread(target=_exit_after_main, args=(strays, code), daemon=True).start()


def _exit_after_main(strays: list[threading.Thread], code: int) -> None:
    threading.main_thread().join()
    if any(thread.is_alive() for thread in strays):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)

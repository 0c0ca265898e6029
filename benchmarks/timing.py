"""What the benchmarks share: the real data, an empty store, and timing that takes turns."""

import gc
import os
import platform
import re
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import psutil

DATA = Path(os.environ.get("BACKTAPE_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def real_file(pattern: str) -> Path:
    return next(DATA.glob(pattern), None) or sys.exit(f"No {pattern} in {DATA}. Set BACKTAPE_TEST_DATA to its folder.")


def machine() -> str:
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


@contextmanager
def empty_home() -> Iterator[Path]:
    """A new embedded server with nothing in its store or in memory, whatever the user's own settings."""
    from backtape.adapters.bus import stop_embedded
    from backtape.service.store.segments import forget_segments

    forget_segments()
    before = dict(os.environ)
    with tempfile.TemporaryDirectory(prefix="backtape-bench-") as folder:
        os.environ.pop("BACKTAPE_NATS_URL", None)
        os.environ["BACKTAPE_HOME"] = folder
        try:
            yield Path(folder)
        finally:
            stop_embedded(Path(folder))
            os.environ.clear()
            os.environ.update(before)


@contextmanager
def empty_pool(cores: int) -> Iterator[None]:
    """The bus and the workers inherit the cores, so they are counted too."""
    import backtape

    with on_cores(cores), empty_home():
        os.environ.update(BACKTAPE_LAUNCHER="local", BACKTAPE_MAX_WORKERS=str(cores))
        try:
            yield
        finally:
            workers = [psutil.Process(worker.pid) for worker in backtape.workers()]
            for worker in workers:
                worker.terminate()
            psutil.wait_procs(workers)


@contextmanager
def on_cores(cores: int) -> Iterator[None]:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def peak_mb() -> float:
    """Of this process. On Linux `getrusage` would start from its parent's peak."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1_024 / 1e6


def seconds_of(work: Callable[[], object]) -> float:
    gc.collect()
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def medians(trials: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """Each trial returns its own seconds. They take turns, so that a noisy spell slows them all alike."""
    times = [{name: trial() for name, trial in trials.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in trials}

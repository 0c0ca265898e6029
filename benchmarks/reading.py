"""Does a clean CSV load within 1.5x of pandas, and do ten times the rows take at most 11x the time?

The peer is `pandas.read_csv` plus its date parsing, which checks nothing. Both run on one thread. Each load
has a process of its own, as in real use: repeated in one process, only small loads would find their memory ready.
Run: python benchmarks/reading.py [ROWS]
"""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from timing import machine

from backtape.adapters.data.market import assemble_market
from backtape.events.spec import MarketSpec

MAX_RATIO = 1.5
MAX_GROWTH = 11
ROUNDS = 5
START_MS = 1_735_689_600_000

# Each form's name, and the quickest way to parse its times with pandas.
FORMS: dict[str, dict[str, Any]] = {
    "ISO times": {"format": "ISO8601"},
    "epoch times": {"unit": "ms"},
    "Binance dump": {"unit": "us"},
}


def write_bars(path: Path, form: str, rows: int) -> None:
    chance = np.random.default_rng(1)
    close = (90_000 * np.exp(np.cumsum(chance.normal(0, 0.0004, rows)))).round(2)
    first = np.append(close[0], close[:-1])
    at = START_MS + 60_000 * np.arange(rows)
    columns = {
        "time": np.datetime_as_string(at.view("datetime64[ms]"), "s", "UTC") if form == "ISO times" else at,
        "open": first,
        "high": (np.maximum(first, close) + chance.uniform(0, 30, rows)).round(2),
        "low": (np.minimum(first, close) - chance.uniform(0, 30, rows)).round(2),
        "close": close,
        "volume": (volume := chance.uniform(1, 50, rows).round(5)),
    }
    if form == "Binance dump":
        value = (volume * close).round(6)
        columns |= {"time": at * 1_000, "end": at * 1_000 + 59_999_999, "value": value, "trades": at % 977}
        columns |= {"bought": (volume / 2).round(5), "bought_value": (value / 2).round(6), "ignore": at * 0}
    with path.open("wb") as file:
        file.write(b"" if form == "Binance dump" else ",".join(columns).encode() + b"\n")
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns), file, options)


def with_backtape(path: Path, _: str) -> int:
    (bars,) = assemble_market(MarketSpec(bars=path)).bars.values()
    return len(bars)


def with_pandas(path: Path, form: str) -> int:
    frame = pd.read_csv(path, header=None if form == "Binance dump" else 0)
    return len(pd.to_datetime(frame.iloc[:, 0], utc=True, **FORMS[form]))


def in_new_process(work: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(work, *arguments).result()


def cpu_seconds(read: Callable[[Path, str], int], path: Path, form: str, rows: int) -> float:
    read(path.with_name("tiny.csv"), form)  # keeps late imports out of the figure
    start = time.process_time()
    assert read(path, form) == rows
    return time.process_time() - start


def meets_targets(folder: Path, form: str, rows: int) -> bool:
    small, large = folder / "small.csv", folder / "large.csv"
    for path, size in ((folder / "tiny.csv", 100), (small, rows), (large, 10 * rows)):
        in_new_process(write_bars, path, form, size)
    jobs = [(with_backtape, small, rows), (with_pandas, small, rows), (with_backtape, large, 10 * rows)]
    rounds = [[in_new_process(cpu_seconds, read, path, form, size) for read, path, size in jobs] for _ in range(ROUNDS)]
    own_s, peer_s, large_s = np.min(rounds, axis=0)  # noise only ever adds time
    print(
        f"{form}: {rows:,} rows in {own_s * 1e3:.0f} ms of CPU, {own_s / peer_s:.2f}x pandas' {peer_s * 1e3:.0f} ms; "
        f"ten times the rows take {large_s / own_s:.1f}x"
    )
    return bool(own_s <= MAX_RATIO * peer_s and large_s <= MAX_GROWTH * own_s)


def main() -> int:
    rows = int(sys.argv[1]) if len(sys.argv) > 1 else 259_200
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        met = [meets_targets(Path(folder), form, rows) for form in FORMS]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())

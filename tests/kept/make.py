"""Writes this format version's kept exports, from synthetic data, and the figures that each has to give for ever.

Run it once for each new format: python tests/kept/make.py
The files of a format that has been released must never change.
"""

import json
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

import backtape
from backtape.adapters.bus import stop_embedded
from backtape.adapters.model.stand_in import StandIn
from backtape.adapters.synthetic import synthetic_market
from backtape.events.base import FORMAT_VERSION
from backtape.events.codec import EVENT_TYPES

HERE = Path(__file__).resolve().parent


def synthetic(**keys):
    market = synthetic_market(days=8, interval_ms=3_600_000)
    return {"bars": {"SYNTH": market.bars}, "funding": {"SYNTH": market.funding}, "news": market.news, **keys}


def daily_bars(opens):
    times = pd.date_range("2024-01-01", periods=len(opens), tz="UTC")
    rows = [(time, price, price + 1, price - 1, price + 0.5, 1_000) for time, price in zip(times, opens, strict=True)]
    return {"SYNTH": pd.DataFrame(rows, columns=["open_time", "open", "high", "low", "close", "volume"])}


def tour():
    spec = {"market": synthetic(warmup=12, end="2024-01-04"), "agent": {"python": f"{HERE}/tour.py:Tour"}}
    backtape.run(spec, run_id="parent")
    backtape.extend("parent", {"market": synthetic()})
    changes = {"agent.params.qty": 0.2, "broker.taker_bps": 8, "risk.daily_loss_pct": 0.1}
    backtape.fork("parent", "2024-01-05T12:00", changes, run_id="tour")


def liquidated():
    agent = {"python": f"{HERE}/tour.py:Holder", "params": {"qty": 900}}
    spec = {"market": {"bars": daily_bars([100, 100, 101, 70, 72])}, "broker": {"leverage": 10}, "agent": agent}
    backtape.run(spec, run_id="liquidated")


def stock():
    actions = pd.DataFrame({"date": ["2024-01-04", "2024-01-06"], "split": [2, 1], "dividend": [0, 0.25]})
    bars = daily_bars([100, 102, 104, 53, 54, 55, 56])
    market = {"kind": "spot", "bars": bars, "actions": {"SYNTH": actions}, "adjusted": "none"}
    backtape.run({"market": market, "agent": {"python": f"{HERE}/tour.py:Holder"}}, run_id="stock")


def stopped():
    backtape.submit({"market": synthetic(), "agent": {"python": f"{HERE}/tour.py:Tour"}}, run_id="stopped")
    backtape.stop("stopped")
    backtape.resume("stopped")


def skill():
    agent = {"skill": {"name": "trend", "strategy": "Be long while the trend is up."}, "every": "1d"}
    with StandIn() as stand_in:
        spec = {"market": synthetic(warmup=48), "agent": agent, "model": stand_in.model()}
        backtape.run(spec, run_id="skill", yes=True)


def keep(folder):
    sys.path.insert(0, str(HERE.parent))
    from support.skill_tour import TOURS

    makers = {make.__name__: make for make in (tour, liquidated, stock, stopped, skill)}
    makers |= {name: partial(make, name) for name, make in TOURS.items()}
    recorded, types = {}, set()
    for name, make in makers.items():
        make()
        result = backtape.load(name)
        backtape.export_run(result.run_id, folder / f"{result.run_id}.backtape")
        recorded[result.run_id] = {"digest": result.digest, "metrics": result.metrics}
        types |= {event.type for event in result.events}
    (folder / "recorded.json").write_text(json.dumps(recorded, indent=2) + "\n")
    print(f"Wrote {folder.name}. Types of event that it lacks: {', '.join(sorted({*EVENT_TYPES} - types)) or 'none'}.")


def main():
    folder = HERE / f"format-{FORMAT_VERSION}"
    if folder.exists() and sys.argv[1:] != ["--replace"]:
        sys.exit(f"{folder.name} exists. If that format has not been released, add --replace.")
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as home:
        os.environ.pop("BACKTAPE_NATS_URL", None)
        os.environ.update(BACKTAPE_HOME=home, BACKTAPE_LAUNCHER="none")
        try:
            keep(folder)
        finally:
            stop_embedded(Path(home))


if __name__ == "__main__":
    main()

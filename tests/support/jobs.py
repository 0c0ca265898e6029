"""A comparison in a folder: bars whose figures can be worked out by hand, and models that a test scripts by name."""

import json
import re
import threading
from pathlib import Path

import pandas as pd

import backtape
from backtape.adapters.model.scripts import calls, says, step_of
from backtape.adapters.model.stand_in import Failure, StandIn
from support.servers import wait_for

START = pd.Timestamp("2025-01-06T00:00:00Z")
# Flat bars of twelve hours, so a day closes at every second price: 110, 90, 130, 120, 150, 160.
PRICES = (100, 110, 100, 90, 120, 130, 125, 120, 140, 150, 155, 160)
DATES = [f"2025-01-{day:02}" for day in range(6, 12)]
REFUSAL = Failure(400, {"error": {"message": "scripted refusal"}})


def time_of(request):
    return re.match(r"It is now (\S+Z)", request["messages"][1]["content"])[1]


def date_of(request):
    return str((pd.Timestamp(time_of(request)) - pd.Timedelta(seconds=1)).date())


def holds(request):
    return says("Holding.")


def orders(action, qty, symbol="BTC", at="2025-01-06T12:00Z"):
    """One order, which by default fills at 110."""

    def script(request):
        if time_of(request) != at:
            return holds(request)
        return says("Done.") if step_of(request) else calls("propose_order", action=action, symbol=symbol, qty=qty)

    return script


def failing(on, script=holds, failure=REFUSAL):
    return lambda request: failure if date_of(request) in on else script(request)


class Gate:
    """A script that holds its model's calls on one date until it is opened."""

    def __init__(self, date, script=holds):
        self._date, self._script, self._reached, self._opened = date, script, threading.Event(), threading.Event()

    def __call__(self, request):
        if date_of(request) == self._date:
            self._reached.set()
            self._opened.wait(150)
        return self._script(request)

    def wait_until_reached(self):
        wait_for(self._reached.is_set, f"a model to reach {self._date}", 120)

    def open(self):
        self._opened.set()


class Comparison:
    """`with Comparison(folder) as comparison`. `enter` writes its spec for these models' scripts."""

    def __init__(self, folder, days=3):
        self.folder, self.spec = Path(folder), Path(folder) / "job.toml"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.scripts = {}
        self.stand_in = StandIn(lambda request: self.scripts[request["model"]](request))
        self.write_skill("Buy low and sell high.")
        self.write_bars(PRICES[: round(2 * days)])

    def __enter__(self):
        self.stand_in.__enter__()
        return self

    def __exit__(self, *_):
        for script in self.scripts.values():
            if isinstance(script, Gate):
                script.open()
        self.stand_in.__exit__()

    def write_skill(self, strategy):
        (self.folder / "skill.toml").write_text(f'name = "test-skill"\nstrategy = "{strategy}"\n')

    def write_bars(self, prices, skip=0):
        times = pd.date_range(START, periods=len(prices), freq="12h").strftime("%Y-%m-%dT%H:%M:%SZ")
        bars = pd.DataFrame({"time": times, **dict.fromkeys(("open", "high", "low", "close"), prices), "volume": 7})
        bars[skip:].to_csv(self.folder / "bars.csv", index=False)

    def enter(self, scripts, market='interval = "12h"', agent='skill = "skill.toml"', usd=1, settings=None):
        self.scripts |= scripts
        text = f'[market]\nbars = {{ BTC = "bars.csv" }}\n{market}\n[agent]\n{agent}\n'
        text += "[broker]\nmaker_bps = 0\ntaker_bps = 0\nslippage_bps_per_million = 0\n"
        for name in scripts:
            model = {"name": name, "base_url": self.stand_in.url, "retries": 0}
            model |= dict.fromkeys(("usd_per_million_input", "usd_per_million_output"), usd) if usd is not None else {}
            model |= (settings or {}).get(name, {})
            text += "[[models]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in model.items())
        self.spec.write_text(text)
        return self.spec

    def take_asked(self):
        """The model and the time of each decision since this was last called, in the order that they came."""
        requests, self.stand_in.requests = self.stand_in.requests, []
        return [(request["model"], time_of(request)) for request in requests if step_of(request) == 0]


def statuses(progress):
    """Each model's days as letters: completed, failed, running or pending, and `o` for one that is still owed."""
    found = {}
    for day in progress["details"]:
        found[day["model"]] = found.get(day["model"], "") + ("o" if day["owed"] else day["status"][0])
    return found


def assert_sound(run_ids):
    for run_id in run_ids:
        checks = backtape.verify(run_id), backtape.replay(run_id), backtape.replay(run_id, agent=True)
        assert [check.error for check in checks] == [None] * 3

"""Paper runs on a feed, cancelled halfway or played to their end."""

import asyncio
import json
import threading
import time
from contextlib import suppress

import nats
from kept.markets import hours, sessions, walk, weekdays
from kept.recipe import FORK, Recipe, agent_file

import backtape
from backtape.adapters.bus import connect

BARS = 12
ROUND_THE_CLOCK = hours(BARS), "1h", {"start": "2025-01-06", "end": "2025-01-06T12:00Z"}
NEW_YORK = (
    sessions(weekdays(2, "2025-03-07"), "09:30", "15:30", "30min")[7 : 7 + BARS],
    "30m",
    {"calendar": "XNYS", "kind": "spot", "start": "2025-03-07T18:00Z", "end": "2025-03-10T16:30Z"},
)


def publish(feed, times, first, last):
    bars = walk(11, times).rename(columns={"open_time": "open_at"}).to_dict("records")[first:last]
    records = [bar | {"symbol": "X", "open_at": bar["open_at"].isoformat()} for bar in bars]

    async def send():
        async with connect() as bus:
            client = await nats.connect(bus.url)
            await client.request(f"backtape.feed.{feed}", json.dumps(records).encode(), timeout=60)
            await client.close()

    asyncio.run(send())


def ticks_done(run_id):
    with suppress(backtape.NotFoundError):
        return backtape.status(run_id).ticks_done


def paper(feed, times, interval, market, played):
    def make(run_id):
        def trade():
            agent = {"python": agent_file("dice.py:Dice"), "every": "1h"}
            live = {"feed": feed, "symbols": ["X"], "interval": interval, "funding": False}
            with suppress(backtape.RunUnfinishedError):
                backtape.paper({"market": market, "live": live, "agent": agent}, run_id=run_id)

        publish(feed, times, 0, played)
        trader = threading.Thread(target=trade, daemon=True)
        trader.start()
        while played < BARS and trader.is_alive() and ticks_done(run_id) != played:
            time.sleep(0.1)
        if played < BARS:
            backtape.cancel(run_id)
        trader.join()

    def catch_up(run_id):
        publish(feed, times, played, BARS)
        return backtape.resume(run_id, yes=True)

    return Recipe(make, FORK | ({"resume": catch_up} if played < BARS else {}))


RECIPES = {
    "paper": paper("kept-whole", *ROUND_THE_CLOCK, BARS),
    "paper-cancelled": paper("kept-halved", *ROUND_THE_CLOCK, 5),
    "paper-cancelled-on-an-exchange": paper("kept-exchange", *NEW_YORK, 4),
}

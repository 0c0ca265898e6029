"""Paper runs in the background, and a publisher that is a plain NATS client."""

import asyncio
import json
import secrets
import threading
from contextlib import suppress

import msgspec
import nats

import backtape
from backtape.api.event_loop import in_session
from backtape.api.lifecycle import resume as resume_run
from backtape.api.paper import paper
from backtape.service.store.registry import request_cancel
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import read_run
from support.servers import wait_for

AGENT = """
import os


class Swing:
    def decide(self, ctx):
        if os.environ.get("KILL_AT") == f"{ctx.now:%Y-%m-%dT%H:%M:%SZ}":
            os.kill(os.getpid(), 9)
        for symbol in ctx.symbols:
            bars = ctx.bars(symbol, 4)
            if len(bars) < 4:
                continue
            ctx.note(f"{bars[0].close} {[headline.title for headline in ctx.news()]} {ctx.random.random()}")
            if bars[-1].close > bars[0].close and ctx.position(symbol).qty == 0:
                ctx.buy(symbol, notional=1000, stop_loss=bars[-1].close * 0.99)
            elif bars[-1].close < bars[0].close and ctx.position(symbol).qty:
                ctx.close(symbol)
"""


def fresh_name():
    return f"t{secrets.token_hex(4)}"


def publish(feed, records):
    """With core NATS, as the simplest publisher would. Returns once the stream has the last."""

    async def send(session):
        client = await nats.connect(session.bus.url)
        payloads = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in records]
        for payload in payloads[:-1]:
            await client.publish(f"backtape.feed.{feed}", payload)
        await client.request(f"backtape.feed.{feed}", payloads[-1], timeout=60)
        await client.close()
        await asyncio.sleep(0)

    in_session(send)


def wait_until(run_id, condition):
    def holds():
        with suppress(backtape.NotFoundError):
            return condition(backtape.status(run_id))

    wait_for(holds, f"run {run_id}")


def ticks_of(run_id):
    async def read(session):
        refs = (await read_run(session.bus, run_id)).played_segments
        return [(ref.warmup, tick) async for ref, each in load_segments(session.bus, refs) for tick in each.ticks]

    return in_session(read)


def trading_of(result):
    """The log without what only says how its ticks were cut into segments."""
    return [msgspec.structs.replace(event, seq=0) for event in result.events if event.type != "ticks_replayed"]


class Background:
    """`with Background(spec) as run` returns once it listens, and cancels it if the test leaves it running."""

    def __init__(self, spec=None, resume=None):
        self.id = resume or fresh_name()
        self._work = (lambda: resume_run(resume)) if resume else (lambda: paper(spec, run_id=self.id))
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._outcome = None

    def _run(self):
        try:
            self._outcome = self._work()
        except BaseException as error:
            self._outcome = error

    def __enter__(self):
        self._thread.start()
        wait_for(self._has_begun, "the paper run")
        return self

    def _has_begun(self):
        with suppress(backtape.NotFoundError):
            return not self._thread.is_alive() or backtape.status(self.id).status == "running"

    def reach(self, ticks):
        wait_until(
            self.id, lambda status: status.ticks_done >= ticks or (not self._thread.is_alive() and self.result())
        )

    def result(self):
        self._thread.join(120)
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        assert self._outcome is not None, "the run did not end"
        return self._outcome

    def __exit__(self, *_):
        if self._thread.is_alive():
            in_session(lambda session: request_cancel(session.bus, self.id))
            self._thread.join(120)

"""Agents that bring their own client, written to a file so that their code is stored with the run."""

import textwrap

import backtape
from backtape.adapters.model.stand_in import Failure, StandIn
from support.skills import Ran, assert_replays, at, settled, spec_of

HEAD = """
import asyncio, json, pathlib, threading, time
from concurrent.futures import ThreadPoolExecutor
import openai
import backtape

HERE = pathlib.Path({folder!r})


def user(text):
    return [{{"role": "user", "content": text}}]


class Own:
    uses_gateway = True

    def setup(self, ctx):
        self.client, self.async_client, self.model = ctx.gateway.client(), ctx.gateway.async_client(), ctx.gateway.model

    def ask(self, text, **options):
        reply = self.client.chat.completions.create(**{{"model": self.model, "messages": user(text)}} | options)
        return reply.choices[0].message.content
"""


def gateway_agent(folder, methods):
    source = HEAD.format(folder=str(folder)) + textwrap.indent(textwrap.dedent(methods), "    ")
    (folder / "own.py").write_text(source)
    return {"python": f"{folder / 'own.py'}:Own"}


def live_through(script, agent, pause_after, **spec):
    """Runs it with a pause at a call, resumes it, forks it and replays both, with no answer paid for twice."""
    with StandIn(script, failures=[*[None] * pause_after, Failure(402)]) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(), agent=agent, **spec), yes=True)
        assert (paused.status, "no credit" in paused.error) == ("paused", True), paused.error
        assert_replays(paused)
        ran = Ran(backtape.resume(paused.run_id), list(stand_in.requests))
        assert ran.result.metrics["failed_decisions"] == 0, ran.of("decision_failed")[0].error
        assert len(ran.requests) == len(ran.of("model_call")) + 1
        fork = Ran(backtape.fork(paused.run_id, at(2), {"broker.taker_bps": 1}, yes=True), [])
        shared = sum(call.at <= fork.of("run_forked")[0].at for call in fork.of("model_call"))
        assert shared > 0
        assert len(stand_in.requests) - len(ran.requests) == len(fork.of("model_call")) - shared
    assert_replays(ran.result)
    assert_replays(fork.result)
    return ran

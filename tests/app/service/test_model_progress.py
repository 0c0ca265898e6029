"""A run whose every commit is a model's reply still shows how far it has got."""

import threading
import time

import pytest

import backtape
from backtape.adapters.model.scripts import calls, step_of
from backtape.adapters.model.stand_in import StandIn
from backtape.cli.progress import outlook
from support.servers import wait_for
from support.skills import HOLD, settled, spec_of


def test_it_shows_ticks_spend_and_time_left_and_keeps_its_decisions_when_cancelled():
    release, ended = threading.Event(), []

    def script(request):
        time.sleep(0.02)
        if len(stand_in.requests) == 8:
            release.wait(60)
        return HOLD if step_of(request) else calls("propose_order", action="buy", qty=1)

    with StandIn(script) as stand_in:
        spec = spec_of(stand_in.model(), [100] * 20)
        thread = threading.Thread(target=lambda: ended.append(settled(backtape.run, spec, run_id="slow", yes=True)))
        thread.start()
        try:
            wait_for(lambda: len(stand_in.requests) == 8 and backtape.status("slow").ticks_done == 3, "three ticks")
            wait_for(
                lambda: (now := backtape.status("slow")).spent_usd == pytest.approx(now.metrics["total_ai_cost_usd"]),
                "the spend",
            )
            running = backtape.status("slow")
            backtape.cancel("slow")
        finally:
            release.set()
            thread.join()
    assert running.spent_usd > 0
    assert (running.decisions, running.seconds_left > 0.5) == (3, True)
    (result,) = ended
    assert (result.status, result.info.seconds_left) == ("cancelled", None)
    assert result.info.decisions == result.metrics["total_decisions"] == 3


def test_the_terminal_words_the_spend_and_the_time_left():
    assert outlook(0.42, 190) == "$0.42 spent, 3m 10s left"
    assert (outlook(None, 7_300), outlook(0.0, None)) == ("spend unknown, 2h 1m left", "")

"""Jobs whose trigger or workers die."""

import msgspec

import backtape
from backtape import cancel_job, job_results, load_job, run_job, submit_job
from backtape.api.event_loop import in_session
from backtape.jobs.task import give_up
from backtape.pool.tasks import read_tickets
from support.jobs import DATES, Gate, assert_sound, orders, statuses
from support.workers import drain, worker_thread

BULL = orders("buy", 10)


def letters(job_id):
    return statuses(msgspec.to_builtins(load_job(job_id).progress))


def test_a_job_whose_trigger_died_before_queueing_it_is_queued_by_whoever_asks(home, comparison, monkeypatch):
    async def lose_the_ticket(session):
        (ticket,) = await read_tickets(session.bus)
        await session.bus.state.delete(ticket.key)

    monkeypatch.setenv("BACKTAPE_LAUNCHER", "none")
    cancelled = cancel_job(submit_job(comparison.enter({"a": BULL})).job_id)
    assert (cancelled.was_cancelled, cancelled.failed, cancelled.cancelled) == (True, 0, 3)
    drain()
    job_id = submit_job(comparison.spec).job_id
    in_session(lose_the_ticket)
    assert (load_job(job_id).status, letters(job_id)) == ("pending", {"a": "ppp"})
    drain()
    assert letters(job_id) == {"a": "ccc"}


def test_a_dismissed_worker_hands_the_job_back_and_one_that_is_given_up_leaves_no_run_alive(home, comparison):
    gate = Gate(DATES[1], BULL)
    with worker_thread():
        job_id = submit_job(comparison.enter({"slow": gate, "quick": BULL})).job_id
        gate.wait_until_reached()
    assert (load_job(job_id).status, letters(job_id)["slow"]) == ("running", "crp")
    assert letters(job_id)["quick"].endswith("p")
    in_session(lambda session: give_up(session, job_id, "Three workers died."))
    job = load_job(job_id)
    assert (job.status, job.info.error, letters(job_id)["slow"]) == ("partial", "Three workers died.", "coo")
    assert {run.status for run in backtape.runs()} == {"error"}
    gate.open()
    with worker_thread():
        later = run_job(comparison.spec)
    assert later.status == "completed"
    assert [day.daily_pnl_usd for day in job_results(later.job_id)] == [0, 0, -200, -200, 400, 400]
    assert_sound(run.run_id for run in backtape.runs())

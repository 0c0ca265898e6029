"""Jobs on a worker in this process. Every figure here can be worked out from support.jobs.PRICES."""

import threading

import msgspec
import pytest

import backtape
from backtape import cancel_job, job_results, list_jobs, load_job, remove_comparison, run_job, submit_job
from backtape.adapters.model.stand_in import Failure
from support.cli import cli
from support.jobs import DATES, PRICES, Gate, assert_sound, date_of, failing, holds, orders, statuses
from support.servers import wait_for

pytestmark = pytest.mark.usefixtures("worker")
BULL, BEAR = orders("buy", 10), orders("sell", 10)


def letters(job):
    return statuses(msgspec.to_builtins(job.progress))


def standings(job):
    return {standing.model: standing for standing in job.leaderboard.models}


def run_ids(job):
    return {standing.model: standing.run_id for standing in job.leaderboard.models}


def pnls(job, model):
    return [day.daily_pnl_usd for day in job_results(job.job_id, model=model)]


def ended(job_id):
    return wait_for(lambda: (job := load_job(job_id)).info.finished_at and job, "the job to end", every_s=0.1)


def test_each_model_has_its_own_portfolio_and_the_leaderboard_agrees_with_its_run(comparison):
    job = run_job(comparison.enter({"bear": BEAR, "greedy": orders("buy", 10**6), "bull": BULL}))
    assert (job.status, job.info.date_range) == ("completed", DATES[:3])  # greedy's refused order is no failure
    assert (pnls(job, "bull"), pnls(job, "bear"), pnls(job, "greedy")) == ([0, -200, 400], [0, 200, -400], [0, 0, 0])
    board = job.leaderboard
    assert [(each.rank, each.model, each.total_return_pct) for each in board.models] == [
        (1, "bull", 2.0),
        (2, "greedy", 0.0),
        (3, "bear", -2.0),
    ]
    assert board.buy_and_hold.total_return_pct == pytest.approx(30)
    assert board.buy_and_hold.max_drawdown_pct == pytest.approx(100 * 20 / 110)
    for standing in board.models:
        metrics = backtape.load(standing.run_id).metrics
        for name in ("total_return_pct", "max_drawdown_pct", "total_ai_cost_usd", "buy_and_hold_return_pct"):
            assert getattr(standing, name) == pytest.approx(metrics[name])
        assert standing.total_ai_cost_usd > 0
    assert all(day.duration_seconds >= 0 for day in job.progress.details)
    assert list(job.table["model"]) == ["bull", "greedy", "bear"]
    assert job.days.groupby("model")["daily_pnl_usd"].sum().to_dict() == {"bull": 200, "greedy": 0, "bear": -200}

    _, greedy, bull = job_results(job.job_id, date=DATES[0], full=True)
    assert [(trade.side, trade.qty, trade.price) for trade in bull.trades] == [("buy", 10, 110)]
    assert [decision.notes for decision in bull.reasoning] == [["Done."], ["Holding."]]
    assert (greedy.trades, greedy.positions) == ([], [])
    assert "funds" in msgspec.json.encode(greedy.reasoning[0]).decode()
    assert_sound(run_ids(job).values())


def test_models_play_a_date_side_by_side_and_none_starts_the_next_before_all_have_ended_it(comparison):
    together, gate = threading.Barrier(2), Gate(DATES[1])

    def waits_for_the_other(request):
        together.wait(100)
        return holds(request)

    job_id = submit_job(comparison.enter({"a": waits_for_the_other, "b": waits_for_the_other, "slow": gate})).job_id
    gate.wait_until_reached()
    held = {"a": "ccp", "b": "ccp", "slow": "crp"}
    job = wait_for(lambda: letters(job := load_job(job_id)) == held and job, "the others to wait", every_s=0.1)
    assert (job.status, job.leaderboard.through) == ("running", DATES[0])
    assert [standing.days for standing in job.leaderboard.models] == [1, 1, 1]
    gate.open()
    assert ended(job_id).status == "completed"
    dates = list(map(date_of, comparison.stand_in.requests))
    assert dates == sorted(dates)
    assert len(dates) == 18


def test_a_failed_day_blocks_nobody_and_its_portfolio_goes_on(comparison):
    comparison.write_bars(PRICES)  # enough for more failures in a row than end an ordinary run
    job = run_job(comparison.enter({"shaky": failing(DATES[1:2], BULL), "dead": failing(DATES), "bear": BEAR}))
    assert (job.status, letters(job)) == ("partial", {"shaky": "cfcccc", "dead": "ffffff", "bear": "cccccc"})
    failed = job_results(job.job_id, model="shaky", date=DATES[1])[0]
    assert (failed.status, failed.daily_pnl_usd, failed.positions[0].qty) == ("failed", -200, 10)
    assert failed.error.startswith("2 decisions failed. The first, at 2025-01-07T12:00:00Z")
    assert "scripted refusal" in failed.error
    assert [day.error for day in job.progress.details if day.model == "shaky" and day.error] == [failed.error]
    # A model that never answered lost less than the bear, and has not beaten it.
    assert [(each.model, each.rank, each.failure_rate) for each in job.leaderboard.models] == [
        ("shaky", 1, 1 / 6),
        ("bear", 2, 0),
        ("dead", None, 1),
    ]
    assert_sound(run_ids(job).values())


def test_new_days_and_new_or_lagging_models_catch_up_without_asking_anyone_twice(comparison):
    first = run_job(comparison.enter({"a": BULL, "b": BULL}))
    asked = comparison.take_asked()
    comparison.write_bars(PRICES[:9])  # a day and a half more
    second = run_job(comparison.enter({"a": BULL}))
    assert (second.info.date_range, letters(second)) == (DATES[3:4], {"a": "c"})
    assert "2025-01-10 is left out" in second.warnings[0]
    asked += comparison.take_asked()

    comparison.write_bars(PRICES[:10], skip=6)  # the file no longer has the first days, but the tape does
    third = run_job(comparison.enter({"a": BULL, "b": BULL, "new": BULL}))
    assert (third.status, letters(third)) == ("completed", {"new": "ccccc", "b": "cc", "a": "c"})
    dates = list(map(date_of, comparison.stand_in.requests))
    assert dates == sorted(dates)
    asked += comparison.take_asked()
    assert len(asked) == len(set(asked)) == 3 * 10
    assert run_ids(first).items() < run_ids(third).items()
    assert [pnls(third, model) for model in ("a", "b", "new")] == [[0, -200, 400, -100, 300]] * 3
    assert [standing.rank for standing in third.leaderboard.models] == [1, 1, 1]
    assert load_job(first.job_id).leaderboard.models == first.leaderboard.models

    current = submit_job(comparison.spec)
    assert (current.status, current.last_simulation_date, current.next_trading_day) == ("current", DATES[4], DATES[5])
    backtape.reclaim()
    fourth = run_job(comparison.enter({"a": BULL, "newest": BULL}))
    assert (fourth.info.models, pnls(fourth, "newest")) == (["newest"], pnls(third, "a"))
    assert {model for model, _ in comparison.take_asked()} == {"newest"}
    assert_sound(run_ids(third).values())


def test_a_paused_model_drops_out_unranked_and_the_next_trigger_takes_it_on(comparison):
    job = run_job(comparison.enter({"bull": BULL, "bear": failing(DATES[2:], BEAR, Failure(401))}))
    assert (job.status, letters(job)) == ("partial", {"bull": "ccc", "bear": "cco"})
    assert "refused the key" in job.progress.details[-1].error
    assert "resume" not in job.progress.details[-1].error
    bear = standings(job)["bear"]  # level with the bull's return, but only because it stopped a day earlier
    assert (bear.rank, bear.through, bear.total_return_pct, bear.failure_rate) == (None, DATES[1], 2.0, 0)
    assert bear.buy_and_hold_return_pct == pytest.approx(-10)
    assert pnls(job, "bear") == [0, 200]

    comparison.write_bars(PRICES[:8])
    later = run_job(comparison.enter({"bull": BULL, "bear": BEAR}))
    assert (later.status, letters(later)) == ("completed", {"bear": "cc", "bull": "c"})
    assert (run_ids(later), pnls(later, "bear")) == (run_ids(job), [0, 200, -400, 100])
    assert_sound(run_ids(later).values())


def test_a_job_whose_every_day_fails_has_failed_and_a_raised_cap_mends_it(comparison):
    done = cli("job", "run", comparison.enter({"a": holds}, settings={"a": {"max_usd": 0}}), "--json")
    assert (done.code, done.json["status"], statuses(done.json["progress"])) == (1, "failed", {"a": "ooo"})
    assert "model.max_usd" in done.json["error"]
    assert done.json["leaderboard"]["models"][0]["total_return_pct"] is None
    assert run_job(comparison.enter({"a": holds}, settings={"a": {"max_usd": 1}})).status == "completed"


def test_a_disabled_model_is_left_out_and_catches_up_once_it_is_enabled(comparison):
    off, scripts = {"enabled": False}, {"a": BULL, "b": BEAR}
    with pytest.raises(backtape.InputError, match="Enable at least one"):
        run_job(comparison.enter(scripts, settings={"a": off, "b": off}))
    first = run_job(comparison.enter(scripts, settings={"b": off}))
    assert (letters(first), list(standings(first))) == ({"a": "ccc"}, ["a"])
    assert letters(run_job(comparison.enter(scripts))) == {"b": "ccc"}
    comparison.spec.write_text(
        comparison.enter({"a": BULL}, settings={"a": off}).read_text().replace("[[models]]", "[model]")
    )
    with pytest.raises(backtape.InputError, match=r"model\.enabled is false"):
        backtape.run(comparison.spec)


def test_cancelling_keeps_what_was_played(comparison):
    gate = Gate(DATES[1], BULL)
    job_id = submit_job(comparison.enter({"a": gate})).job_id
    gate.wait_until_reached()
    with pytest.raises(backtape.ConflictError, match="Cancel it first"):
        remove_comparison(job_id)
    cancel_job(job_id)
    job = ended(job_id)
    assert (job.status, job.info.error, letters(job)) == ("partial", "The job was cancelled.", {"a": "coo"})
    assert backtape.status(run_ids(job)["a"]).status == "cancelled"
    assert (job.info.was_cancelled, job.progress.failed, job.progress.cancelled) == (True, 0, 2)
    assert "cancelled, 2025" in (shown := cli("job", "status", job_id).out) and "0 failed, 2 cancelled" in shown
    gate.open()
    later = run_job(comparison.spec)
    assert load_job(job_id).leaderboard == job.leaderboard and job.leaderboard.through == DATES[0]
    assert pnls(job, "a") == [0]
    assert (letters(later), pnls(later, "a")) == ({"a": "cc"}, [0, -200, 400])
    assert remove_comparison(job_id) == (2, 1)
    assert not {job_id, later.job_id} & {each.job_id for each in list_jobs()}
    assert run_ids(job)["a"] not in {run.run_id for run in backtape.runs()}


def test_a_run_that_is_stopped_or_removed_by_hand_does_not_stand_beside_the_others(comparison):
    gate = Gate(DATES[0])
    job_id = submit_job(comparison.enter({"slow": gate, "stopped": BULL})).job_id
    wait_for(lambda: letters(load_job(job_id))["stopped"] == "cpp", "the first day", every_s=0.1)
    run_id = run_ids(load_job(job_id))["stopped"]
    threading.Timer(1.5, gate.open).start()  # time for the run to hear of it; if it has not, it plays further
    assert cli("stop", run_id).code == 0
    job = ended(job_id)
    assert (job.status, standings(job)["stopped"].rank) == ("partial", None)
    assert standings(job)["stopped"].days == letters(job)["stopped"].count("c")
    backtape.remove(run_ids(job)["slow"])
    assert standings(load_job(job_id))["slow"].total_return_pct is None
    again = run_job(comparison.spec)
    assert (again.status, letters(again)) == ("completed", {"slow": "ccc", "stopped": "ccc"})
    assert f"its run {run_id} was stopped" in " ".join(again.warnings)


def test_changed_settings_begin_again_and_restated_bars_are_refused(comparison):
    comparison.write_bars(PRICES[:4])
    first = run_job(comparison.enter({"a": BULL, "b": BULL}))
    warmer = run_job(comparison.enter({"a": BULL, "b": BULL}, settings={"b": {"temperature": 1}}))
    assert (letters(warmer), run_ids(warmer)["a"]) == ({"b": "cc"}, run_ids(first)["a"])
    assert warmer.warnings[0] == "b begins again from the first day, because model.temperature changed."
    assert run_job(comparison.enter({"a": BULL, "b": BULL})).job_id == first.job_id
    comparison.write_skill("Buy high.")
    assert "because the skill changed" in run_job(comparison.enter({"a": BULL})).warnings[0]
    later = run_job(comparison.enter({"a": holds}, market=f'interval = "12h"\nstart = {DATES[1]}'))
    assert (later.info.date_range, "market.start changed" in later.warnings[0]) == (DATES[1:2], True)

    comparison.write_bars((100, 110, 101, 90))
    with pytest.raises(backtape.InputError, match=r"closes at 2025-01-07T12:00:00Z differs .* --restart"):
        submit_job(comparison.spec)
    assert run_job(comparison.spec, restart=True).leaderboard.buy_and_hold.total_return_pct == pytest.approx(
        -1100 / 101
    )


def test_stocks_are_played_on_their_exchanges_days(comparison):
    rows = ["date,open,high,low,close,volume,Stock Splits"]
    for date, price, split in (("07-01", 100, 0), ("07-02", 100, 0), ("07-03", 104, 0), ("07-07", 55, 2)):
        rows.append(f"2025-{date},{price},{price},{price},{price},7,{split}")
    spec = comparison.enter(
        {"a": orders("buy", 10, at="2025-07-01T20:00Z")},
        market='kind = "spot"\ncalendar = "XNYS"',
        agent='skill = "skill.toml"\nevery = "1d"',
    )
    (comparison.folder / "bars.csv").write_text("\n".join(rows[:-1]))
    assert run_job(spec).info.date_range == ["2025-07-01", "2025-07-02", "2025-07-03"]
    assert submit_job(spec).next_trading_day == "2025-07-07"  # after Independence Day and a weekend
    (comparison.folder / "bars.csv").write_text("\n".join(rows))
    job = run_job(spec)
    assert (job.info.date_range, pnls(job, "a")) == (["2025-07-07"], [0, 0, 40, 60])
    last = job_results(job.job_id)[-1]
    assert (last.cash_usd, last.positions[0].qty, last.positions[0].entry_price) == (9_000, 20, 50)
    assert [time[5:] for _, time in comparison.take_asked()] == [
        "07-01T20:00Z",
        "07-02T20:00Z",
        "07-03T17:00Z",
        "07-07T20:00Z",
    ]
    assert_sound(run_ids(job).values())


def test_a_python_agent_shares_no_globals_between_models_and_is_built_once(comparison):
    source = (
        "seen = []\n\nasync def go(ctx):\n    seen.append(await ctx.model('Hello'))\n    ctx.note(str(len(seen)))\n"
    )
    (comparison.folder / "agent.py").write_text(source)
    job = run_job(comparison.enter({"a": holds, "b": holds}, agent='python = "agent.py:go"'))
    for model in "ab":
        days = job_results(job.job_id, model=model, full=True)
        assert [note for day in days for decision in day.reasoning for note in decision.notes] == list("123456")


def test_the_commands_end_in_a_leaderboard(comparison):
    done = cli("job", "run", comparison.enter({"bull": BULL, "shaky": failing(DATES[1:2], BEAR)}))
    lines = [line.split() for line in done.out.splitlines()]
    assert (done.code, lines[-3][:4], lines[-1]) == (
        1,
        ["1", "bull", "+2.00%", "2.00%"],
        ["buy", "and", "hold", "+30.00%", "18.18%"],
    )
    assert "33% (1 of 3)" in done.out
    assert "shaky, 2025-01-07 failed: 2 decisions failed" in done.out
    again = cli("job", "run", comparison.spec, "--json")
    assert (again.code, again.json["status"]) == (0, "current")
    job_id = again.json["latest_job_id"]
    assert cli("job", "status", job_id).out == done.out
    assert job_id in cli("job", "list").out
    assert "buy 10 BTC at 110" in cli("job", "results", job_id, "--model", "bull", "--full").out
    for wrong in (("status", "nope"), ("cancel", job_id), ("rm", job_id), ("results", job_id, "--date", "7th")):
        assert cli("job", *wrong).code == 2


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda each: each.enter({"a": holds, "b": holds}, settings={"b": {"label": "a"}}), "both called 'a'"),
        (lambda each: each.enter({}), "needs a model"),
        (lambda each: each.write_bars(PRICES[:1]), "no finished trading day"),
        (lambda each: each.enter({"a": holds}, market='interval = "12h"\nstart = 2026-01-01'), "range is empty"),
        (lambda each: each.enter({"a": holds}, usd=5_000), "The estimated cost is"),
        (lambda each: each.enter({"unlisted": holds}, usd=None), "price of unlisted is unknown"),
    ],
)
def test_what_cannot_start_makes_no_job(comparison, change, complaint):
    comparison.enter({"a": holds})
    change(comparison)
    done = cli("job", "run", comparison.spec)
    assert (done.code, complaint in done.err) == (2, True), done.err
    assert str(comparison.spec.resolve()) not in {job.config_path for job in list_jobs()}

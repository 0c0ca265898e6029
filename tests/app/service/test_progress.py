"""What others can read of a run's progress."""

from backtape.adapters.specs import load_spec
from backtape.service.lifecycle.create import prepare, store_run
from backtape.service.runner.attempt import RunOptions
from backtape.service.runner.execute import execute
from backtape.service.session import open_session
from backtape.service.store.registry import create_state, new_owner, read_state, update_as_owner
from support.cli import cli


async def test_a_paced_run_shows_each_tick_as_done_before_it_asks_for_the_next(home, tmp_path):
    cli("init", tmp_path / "mine")
    spec = {"bars": str(tmp_path / "mine/synthetic-bars.csv"), "end": "2024-01-01T00:25:00Z"}
    prepared = prepare(load_spec({"market": spec, "agent": {"python": f"{tmp_path}/mine/agent.py:Cross"}}))
    shown = []
    async with open_session() as session:

        async def one_tick(next_at):
            shown.append((await read_state(session.bus, "paced")).ticks_done)
            return next_at

        await execute(session, await store_run(session.bus, prepared, "paced", new_owner()), RunOptions(pace=one_tick))
    assert shown == [0, 1, 2, 3, 4]


async def test_a_late_heartbeat_does_not_take_progress_back(bus):
    owner = new_owner()
    await create_state(bus, "run", owner)
    await update_as_owner(bus, "run", owner, ticks_done=20, through_at=2_000)
    state = await update_as_owner(bus, "run", owner, ticks_done=10, through_at=1_000)
    assert (state.ticks_done, state.through_at) == (20, 2_000)

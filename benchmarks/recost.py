"""`recost` on the benchmark job, beside a replay of the same run and the storing of its log and report."""

import argparse

from job import read_bars, spec_of
from timing import empty_home, machine, medians, seconds_of

import backtape
from backtape.api.event_loop import in_session
from backtape.service.session import Session
from backtape.service.store.registry import create_state, new_id, new_owner
from backtape.service.store.reports import project, save_report
from backtape.service.store.segments import forget_segments
from backtape.service.store.stored_run import StoredRun, copy_history, read_run


async def store(session: Session, run: StoredRun) -> None:
    """What a run that has been played still costs: its events on the bus, and its report in the cache."""
    held = await create_state(session.bus, new_id(), new_owner())
    state = await copy_history(session.bus, held, run.plan, run.events, run.log.lines, status="complete")
    await save_report(session, state, await project(session, run))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    with empty_home():
        run_id = backtape.run(spec_of(read_bars())).run_id
        run = in_session(lambda session: read_run(session.bus, run_id))

        def cold(work: object) -> float:
            forget_segments()
            return seconds_of(work)

        def storing() -> float:
            in_session(lambda session: project(session, run))  # so that decoding the ticks is not counted twice
            in_session(lambda session: project(session, run))
            return seconds_of(lambda: in_session(lambda session: store(session, run)))

        seconds = medians(
            {
                "recost": lambda: cold(lambda: backtape.recost(run_id, {"broker.taker_bps": 10})),
                "replay": lambda: cold(lambda: backtape.replay(run_id)),
                "storing": storing,
            },
            rounds,
        )
    print(machine())
    print(", ".join(f"{name} {time:.2f} s" for name, time in seconds.items()) + f", for {len(run.events):,} events")
    print(f"recost takes {seconds['recost'] / (seconds['replay'] + seconds['storing']):.2f} times the other two")


if __name__ == "__main__":
    main()

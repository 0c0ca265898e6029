"""Does a job of three models take at most 1.2x the time of one? Each reply of the stand-in takes 200 ms.

A time runs from the trigger to the leaderboard, and includes starting the bus and a worker.
"""

from functools import partial

from msgspec.structs import replace
from timing import empty_pool, machine, medians, seconds_of

import backtape
from backtape.adapters.model.stand_in import StandIn
from backtape.starter.demo import demo_skill_spec

DAYS = 5
DELAY_S = 0.2
ROUNDS = 3


def job_seconds(models: int) -> float:
    with StandIn(delay_s=DELAY_S) as stand_in, empty_pool(2):
        entrants = tuple(stand_in.model(label=f"model-{number}") for number in range(models))
        spec = replace(demo_skill_spec(entrants[0], DAYS), model=None, models=entrants)

        def compare() -> None:
            job = backtape.run_job(spec, yes=True)
            assert (job.status, job.progress.completed) == ("completed", models * DAYS)

        return seconds_of(compare)


if __name__ == "__main__":
    one, three = medians({str(models): partial(job_seconds, models) for models in (1, 3)}, ROUNDS).values()
    print(f"{machine()}\n{DAYS} days: one model {one:.2f} s, three {three:.2f} s: {three / one:.2f}x (target: 1.2)")

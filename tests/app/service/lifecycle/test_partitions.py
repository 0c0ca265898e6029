"""A three-node cluster whose routes are cut while a run writes to it. BACKTAPE_SOAK=1 makes it the long form."""

import time
from collections import Counter
from random import Random

import pytest

import backtape
from support.networks import SplittableCluster
from support.stored_runs import SEED, SOAK, assert_as_if_unbroken, hurry, wait_for_ticks

pytestmark = [pytest.mark.timeout(3_600)] if SOAK else []
CUTS = ("the leader, with the client on it", "the leader", "a follower, with the client on it", "every node")


def test_a_run_ends_with_the_unbroken_digest_through_a_partition(start, spec, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("BACKTAPE_NATS_REPLICAS", "3")
    monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "90")
    random, endings = Random(SEED), Counter()
    with SplittableCluster(tmp_path / "cluster") as cluster:
        monkeypatch.setenv("BACKTAPE_NATS_URL", cluster.url)
        backtape.runs()
        for index, cut in enumerate(CUTS * 3 if SOAK else CUTS[:1]):
            name, leader = f"r{index}", cluster.leader()
            follower = random.choice([node for node in cluster.living() if node is not leader])
            victim = follower if cut.startswith("a follower") else leader
            tick, first = random.randrange(500, 5_000), victim if "client" in cut else follower
            command = start("run", spec, "--id", name, CRAWL_FROM=tick, BACKTAPE_NATS_URL=first.url)
            wait_for_ticks(command, name, tick)
            cluster.cut_off(*(cluster.living() if cut == "every node" else [victim]))
            hurry(command)
            if cut == "every node":
                time.sleep(random.uniform(5, 15))
                assert not command.has_ended  # nothing can be committed without a majority
                cluster.heal()
            finished = command.wait()
            cluster.heal()
            assert finished.code == 0, (cut, finished.err)
            assert_as_if_unbroken(name, unbroken)
            endings[cut] += 1
        assert {(run.status, run.digest) for run in backtape.runs()} == {("complete", unbroken.digest)}
    print(f"\n{endings.total()} partitions ended with the right digest. Cut off: {dict(endings)}")

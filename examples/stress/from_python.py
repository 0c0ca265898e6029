"""A scenario defined in Python: python examples/stress/from_python.py"""

from consumer import store_fill

from backtape.stress import Scenario, Target, Workload, run

burst = Scenario(
    id="fills-burst",
    target=Target(python=store_fill),
    duration=2,
    workload=Workload(rps=200, concurrency=40),
    assertions=("error_rate == 0", "p99_ms < 500"),
)

if __name__ == "__main__":
    result = run([burst])
    print(f"passed: {result.passed}, p99: {result.scenarios[0].windows[0].metrics.p99_ms} ms")

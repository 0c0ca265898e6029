"""Small stand-alone records for tests of the bus."""

from backtape.events.control import RunState


def entry(seq, kind="fill", padding=0):
    return kind, b'{"type":"%b","seq":%d,"at":7,"note":"%b"}' % (kind.encode(), seq, b"x" * padding)


def entries(first, last, kind="fill", padding=0):
    return [entry(seq, kind, padding) for seq in range(first, last + 1)]


def lines_of(pairs):
    return [line for _, line in pairs]


def run_state(run_id, at=1):
    return RunState(type="progress", run_id=run_id, status="running", at=at, created_at=1)

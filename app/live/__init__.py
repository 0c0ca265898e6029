"""Paper trading: a live source of ticks for the same engine."""

from backtape.service.runner.live_source import LiveSource


def live_source() -> LiveSource:
    from backtape.live import feed  # only paper runs pay for the import

    return feed

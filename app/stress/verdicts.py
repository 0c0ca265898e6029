"""What a scenario has shown, given how it ended. One that was cut short proves nothing about the rest of its time."""

from msgspec.structs import replace

from backtape.events.stress import Ending, ScenarioResult, WindowResult


def judged(result: ScenarioResult) -> ScenarioResult:
    """It may be applied again, and so also corrects results that were stored without these verdicts."""
    result = replace(result, windows=judged_windows(result.windows, result.ending))
    if result.kind != "chaos":
        return result
    if result.time_to_recover_s is not None:
        return replace(result, recovery="recovered")
    is_measured = result.ending == "complete" and result.windows[-1].metrics.total_requests > 0
    return replace(result, recovery="not_recovered" if is_measured else "not_measured")


def judged_windows(windows: tuple[WindowResult, ...], ending: Ending) -> tuple[WindowResult, ...]:
    """A window ran to its end if the scenario did, or if a later window had begun."""
    if ending == "complete":
        return windows
    last_begun = max((index for index, window in enumerate(windows) if window.metrics.total_requests), default=0)
    return (*windows[:last_begun], *map(_cut_short, windows[last_begun:]))


def _cut_short(window: WindowResult) -> WindowResult:
    measured = [check for check in window.checks if window.metrics.total_requests and check.actual is not None]
    return replace(window, passed=False, cut_short=True, checks=tuple(measured))

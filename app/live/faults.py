"""What went wrong on a feed. Every case is logged, and the first of each kind becomes a warning of the run."""

from collections.abc import Mapping
from typing import Literal

from backtape.adapters.logs import get_logger

Kind = Literal["malformed", "unfinished", "late", "conflict", "gap", "late_rate", "no_rate", "late_action", "stale"]

_WARNINGS: dict[Kind, str] = {
    "malformed": "The feed had malformed records, which were dropped.",
    "unfinished": "The feed had bars or rates from before their time, which were dropped. Check the publisher's clock.",
    "late": "Bars came after their tick had been played, and were dropped. A longer live.grace would wait for them.",
    "conflict": "Bars came twice with different values, and the first version was kept.",
    "gap": "The live bars have gaps, which were not filled.",
    "late_rate": "Funding rates came after their tick had been played, and were settled at the next one.",
    "no_rate": "The live funding has gaps, in which none was paid.",
    "late_action": "Splits or dividends came after their tick had been played, so the figures around them are wrong.",
    "stale": "Some ticks were played after the next bar had closed, as in a backtest.",
}


class Troubles:
    def __init__(self, first_cases: Mapping[str, str]) -> None:
        self.first_cases = dict(first_cases)
        self.is_muted = False
        self._mentioned: set[str] = set()

    def note(self, kind: Kind, case: str, once: bool = False) -> None:
        if not (self.is_muted or (once and kind in self.first_cases)):
            get_logger().warning(f"feed_{kind}", case=case)
            self.first_cases.setdefault(kind, case)

    def mention(self, event: str, topic: str, case: str) -> None:
        """Logs, once a topic, what is harmless but would explain why a run sits idle."""
        if not self.is_muted and (key := f"{event} {topic}") not in self._mentioned and len(self._mentioned) < 20:
            self._mentioned.add(key)
            get_logger().warning(event, case=case)

    def warnings(self) -> list[str]:
        cases = self.first_cases
        return [f"{text} First: {cases[kind].rstrip('.')}." for kind, text in _WARNINGS.items() if kind in cases]

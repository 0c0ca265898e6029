"""Puts the actions of an agent's threads and tasks to the gate in the recorded order, so that each gets its old id."""

from collections.abc import Callable, Sequence

from backtape.engine.desk import Desk, Verdict
from backtape.engine.model.json_values import sorted_json
from backtape.events.actions import Action


class Sequencer:
    """Nobody waits. An action that comes early takes those before it along, and their verdicts are kept for them."""

    def __init__(self, desk: Desk, recorded: Sequence[Action], check: Callable[[], None]) -> None:
        self.check = check
        self.judged: list[Action] = []
        self._desk = desk
        self._recorded = recorded
        self._texts = [sorted_json(action) for action in recorded]
        self._kept: dict[bytes, list[tuple[Action, Verdict]]] = {}

    @property
    def unclaimed(self) -> list[Action]:
        """Those that were taken along, and that the agent has not proposed."""
        return [action for kept in self._kept.values() for action, _ in kept]

    def propose(self, action: Action) -> Verdict:
        self.check()
        if self._recorded:
            if kept := self._kept.get(text := sorted_json(action)):
                return kept.pop(0)[1]
            start = len(self.judged)
            place = next((index for index in range(start, len(self._texts)) if self._texts[index] == text), start)
            for index in range(start, place):
                earlier = self._recorded[index]
                self._kept.setdefault(self._texts[index], []).append((earlier, self._judge(earlier)))
        return self._judge(action)

    def _judge(self, action: Action) -> Verdict:
        verdict = self._desk.judge(action)
        self.judged.append(action)
        return verdict

"""What the engine needs from the things that it is handed."""

from typing import Any, Protocol

Band = tuple[float, float]


class Agent(Protocol):
    def decide(self, ctx: Any, /) -> object:
        """Looks at a `Context` and acts through it. May be async."""

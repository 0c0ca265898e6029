"""What the pool asks of a launcher."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from backtape.events.errors import BacktapeError

WORKER_ID_SETTING = "BACKTAPE_WORKER_ID"  # tells a launched worker which place on the roster is kept for it
ID_ON_STDIN = "-"  # as that setting: the id follows on standard input, if the worker turns out to be needed
IMAGE_SETTING = "BACKTAPE_WORKER_IMAGE"
MACHINE_SETTING = "FLY_MACHINE_ID"  # set by Fly itself


class LaunchError(BacktapeError):
    """A worker could not be started."""


@dataclass(frozen=True)
class Launch:
    worker_id: str
    image: str | None  # as pinned at this moment


@dataclass(frozen=True)
class Started:
    process: tuple[str, int, int] | None = None  # as `is_gone` takes it
    machine: str | None = None


class Launcher(Protocol):
    name: str

    async def start(self, launch: Launch) -> Started:
        """Returns once the worker is on its way. Raises `LaunchError`."""

    async def failures(self, awaited: Mapping[str, Started]) -> dict[str, str]:
        """Of these workers, started but not yet heard from, those that never will be, each with the reason."""

    async def destroy(self, machine: str) -> bool:
        """Ends the machine of a worker that counts as dead. False if that is another launcher's to do."""

"""Ways to start a worker, behind one port. `BACKTAPE_LAUNCHER` chooses."""

import os

from backtape.adapters.launchers.port import Launch, Launcher, LaunchError, Started
from backtape.events.errors import did_you_mean

__all__ = ["Launch", "LaunchError", "Launcher", "Started", "chosen_launcher", "launcher_name"]


def launcher_name() -> str:
    return os.environ.get("BACKTAPE_LAUNCHER", "").strip() or "local"


def chosen_launcher() -> Launcher | None:
    """None for teams that run `backtape worker` themselves."""
    name = launcher_name()
    if name == "local":
        from backtape.adapters.launchers.local import LocalLauncher

        return LocalLauncher()
    if name == "fly":
        from backtape.adapters.launchers.fly import FlyLauncher

        return FlyLauncher()
    if name == "none":
        return None
    raise LaunchError(f"BACKTAPE_LAUNCHER is {name!r}. {did_you_mean(name, ('local', 'fly', 'none'))}")

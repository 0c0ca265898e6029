"""Runs to and from files."""

import os
from pathlib import Path

from backtape.adapters.archive import open_archive
from backtape.api.event_loop import blocking, in_session
from backtape.engine.failures import encodable
from backtape.events.names import checked_name
from backtape.service.lifecycle.export import Transfer, export_to
from backtape.service.lifecycle.import_checks import vet
from backtape.service.lifecycle.import_run import store_import


def export_run(run_id: str, file: str | os.PathLike[str], *, force: bool = False) -> Transfer:
    """Writes one compressed file with the run's ticks, events and agent. `force` replaces any file of that name."""
    path = Path(os.path.expanduser(file))
    return in_session(lambda session: export_to(session.bus, run_id, path, force))


def import_run(file: str | os.PathLike[str], *, run_id: str | None = None, max_mb: float | None = None) -> Transfer:
    """Checks all of an export, and only then stores it, under `run_id` or else its own id. None of its code runs.

    `max_mb` replaces the limit on its unpacked size.
    """
    path = Path(os.path.expanduser(file))
    if run_id is not None:
        checked_name(run_id)
    with open_archive(path, max_mb) as archive:
        vetted = blocking(vet(archive))
        name = run_id or vetted.run.state.run_id
        return in_session(lambda session: store_import(session.bus, archive, vetted, name, encodable(path.name)))

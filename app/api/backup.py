"""The whole bus to and from a folder."""

import os
from pathlib import Path

from backtape.adapters.backup_folder import BackupFolder
from backtape.adapters.bus.kept_blocks import holds_blocks
from backtape.api.event_loop import in_session
from backtape.service.lifecycle.backup import Backup, back_up
from backtape.service.lifecycle.restore import Restored, restore_from
from backtape.service.lifecycle.salvage import restore_from_blocks


def backup(folder: str | os.PathLike[str] | None = None) -> Backup:
    """Copies every run, sweep, job, skill and feed to `folder`, or to `backup` in the home. Runs may be under way."""
    return in_session(lambda session: back_up(session.bus, _folder(folder)))


def restore(folder: str | os.PathLike[str] | None = None) -> Restored:
    """Brings back from `folder`, or from `backup` in the home, whatever is absent or damaged. The rest is left alone.

    The folder may also be one in `bus/salvage`, where the embedded server's discarded bytes are kept.
    """
    source = _folder(folder)
    if not source.exists and holds_blocks(source.path):
        return in_session(lambda session: restore_from_blocks(session.bus, source.path))
    return in_session(lambda session: restore_from(session.bus, source))


def _folder(folder: str | os.PathLike[str] | None) -> BackupFolder:
    return BackupFolder(None if folder is None else Path(os.path.expanduser(folder)).absolute())

"""The whole bus to and from a folder."""

import os
from pathlib import Path

from backtape.adapters.backup_folder import BackupFolder
from backtape.api.event_loop import in_session
from backtape.service.lifecycle.backup import Backup, back_up
from backtape.service.lifecycle.restore import Restored, restore_from


def backup(folder: str | os.PathLike[str] | None = None) -> Backup:
    """Copies every run, sweep, job, skill and feed to `folder`, or to `backup` in the home. Runs may be under way."""
    return in_session(lambda session: back_up(session.bus, _folder(folder)))


def restore(folder: str | os.PathLike[str] | None = None) -> Restored:
    """Brings back from `folder`, or from `backup` in the home, whatever is absent or damaged. The rest stays."""
    return in_session(lambda session: restore_from(session.bus, _folder(folder)))


def _folder(folder: str | os.PathLike[str] | None) -> BackupFolder:
    return BackupFolder(None if folder is None else Path(os.path.expanduser(folder)).absolute())

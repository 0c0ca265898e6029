"""A stored run as files for people to read."""

import os
from pathlib import Path

from backtape.api.event_loop import in_session
from backtape.api.runs import status
from backtape.events.errors import DamageError, InputError
from backtape.service.store.info import RunSummary

Place = str | os.PathLike[str] | None


def report(run_id: str, *, html: Place = None, markdown: Place = None, csv: Place = None) -> RunSummary:
    """Writes a self-contained HTML file, a Markdown file or a folder of CSV files, and returns the run's summary."""
    paths = [None if place is None else Path(place).expanduser() for place in (html, markdown, csv)]
    given = [os.path.realpath(path) for path in paths if path is not None]
    if not given:
        if (summary := status(run_id)).status == "damaged":
            raise DamageError(str(summary.error))
        return summary
    if len(set(given)) < len(given):
        raise InputError("Two of the reports have the same path. Give each its own.")
    from backtape.reporting.writing import write_reports

    return in_session(lambda session: write_reports(session, run_id, *paths))

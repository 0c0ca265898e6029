"""Whether a run waits for an MCP server that is down. It does, unless other runs wait for it, as in a job."""

from collections.abc import Callable
from contextvars import ContextVar

# While it is set, an outage fails the decision instead of pausing the run. It is handed each one's traceback.
on_outage: ContextVar[Callable[[str], None] | None] = ContextVar("on_outage", default=None)

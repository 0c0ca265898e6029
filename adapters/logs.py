"""Log lines on stderr: readable on a terminal, JSON otherwise."""

import logging
import os
import sys

import structlog


def configure_logging(default_level: str = "warning") -> None:
    """`BACKTAPE_LOG` overrides the level. Long-lived commands pass "info"."""
    level = logging.getLevelNamesMapping().get(os.environ.get("BACKTAPE_LOG", default_level).upper(), logging.WARNING)
    renderers: list[structlog.typing.Processor] = (
        # Plain tracebacks, because rich ones print local variables, and those can hold keys.
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            *renderers,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )


def get_logger() -> structlog.typing.FilteringBoundLogger:
    """Used as a library, structlog would print every level to stdout unless its host has configured it."""
    if not structlog.is_configured():
        configure_logging()
    logger: structlog.typing.FilteringBoundLogger = structlog.get_logger()
    return logger

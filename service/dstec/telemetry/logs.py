"""Logs on standard error: JSON, unless that is a terminal."""

import logging
import sys

import structlog

from dstec.config.settings import LogSettings


class _Stderr:
    """Looks the stream up at each write, since a progress bar replaces it while it shows."""

    def msg(self, line: str) -> None:
        sys.stderr.write(line + "\n")
        sys.stderr.flush()

    debug = info = warning = error = exception = critical = msg


class _Forward(logging.Handler):
    """Puts the warnings of libraries in the same form."""

    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().warning(
            "library_warning",
            logger=record.name,
            text=record.getMessage(),
            exc_info=record.exc_info,
        )


def configure_logs(settings: LogSettings, quiet: bool = False) -> None:
    """`quiet` leaves out the info events, which would push a progress bar off the screen."""
    level = "warning" if quiet and settings.level == "info" else settings.level
    terminal = sys.stderr.isatty()
    processors: list[structlog.typing.Processor] = [structlog.processors.add_log_level]
    if settings.format == "text" or (settings.format == "auto" and terminal):
        processors += [
            structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=True),
            structlog.dev.ConsoleRenderer(
                colors=terminal,
                repr_native_str=True,  # Escapes control characters in foreign text.
                sort_keys=False,
                pad_event_to=18,
                exception_formatter=structlog.dev.plain_traceback,
            ),
        ]
    else:
        processors += [
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(default=str),
        ]
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _Stderr(),
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_Forward()], force=True)
    logging.getLogger("nats").setLevel(logging.CRITICAL)  # Its errors reach us by callback.

"""Logs on standard error: JSON, unless that is a terminal."""

import logging
import os
import sys
import threading
import traceback

import structlog
from structlog.typing import EventDict, Processor

from dstec.config.settings import LogSettings
from dstec.redaction import scrub
from dstec.telemetry.text_log import TextLog


def _write(line: str) -> None:
    """Looks the stream up at each write, since a progress bar replaces it while it shows."""
    sys.stderr.write(line + "\n")
    sys.stderr.flush()


class _Stderr:
    def msg(self, line: str) -> None:
        _write(line)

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
    processors: list[Processor] = [structlog.processors.add_log_level]
    if settings.format == "text" or (settings.format == "auto" and terminal):
        colours = terminal and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
        text_log = TextLog(_write, colours=colours, sum_up=level == "info")
        processors += [structlog.processors.format_exc_info, _scrub_event, text_log]
    else:
        processors += [
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            structlog.processors.format_exc_info,
            _scrub_event,
            structlog.processors.JSONRenderer(),
        ]
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _Stderr(),
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_Forward()], force=True)
    logging.captureWarnings(True)
    logging.getLogger("nats").setLevel(logging.CRITICAL)  # Its errors reach us by callback.
    threading.excepthook = _report_thread_error


def _report_thread_error(crash: threading.ExceptHookArgs) -> None:
    lines = traceback.format_exception(crash.exc_type, crash.exc_value, crash.exc_traceback)
    _write(scrub("".join(lines).rstrip()))


def _scrub_event(logger: object, method: str, event: EventDict) -> EventDict:
    """Values are scrubbed one by one, before JSON's escapes can disguise a secret."""
    own = ("event", "level", "timestamp")
    return {key: value if key in own else _scrubbed(value) for key, value in event.items()}


def _scrubbed(value: object) -> object:
    match value:
        case None | bool() | int() | float():
            return value
        case dict():
            return {key: _scrubbed(each) for key, each in value.items()}
        case list() | tuple():
            return [_scrubbed(each) for each in value]
    return scrub(str(value))

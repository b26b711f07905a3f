"""Sets up logs on standard error: JSON, or on a terminal a sentence for each event."""

import atexit
import logging
import os
import sys
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable
from typing import NoReturn

import click
import structlog
from structlog.typing import EventDict, Processor

from dstec.config.settings import LogSettings
from dstec.parsing.names import parse_name
from dstec.redaction import scrub
from dstec.telemetry.sentences import sentence_of
from dstec.wording import counted, printable

_SUM_UP_AFTER_S = 5.0
_FEW = 3  # So few old files are no backlog, and get their own lines.
_LAST_EVENTS = ("finished", "stopped", "summary")
_COLOURS = {"debug": "bright_black", "warning": "yellow", "error": "red", "critical": "red"}


def _write(line: str) -> None:
    """Write to `sys.stderr` as it is now, since a progress bar replaces it while it shows."""
    sys.stderr.write(line + "\n")
    sys.stderr.flush()


class _Stderr:
    """The logger that structlog gives each rendered line to."""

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
    """Set up the process's logs. `quiet` leaves out info events, for a progress bar's sake."""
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
    """Print a thread's traceback without its secrets."""
    lines = traceback.format_exception(crash.exc_type, crash.exc_value, crash.exc_traceback)
    _write(scrub("".join(lines).rstrip()))


def _scrub_event(logger: object, method: str, event: EventDict) -> EventDict:
    """Hide the secrets in each value, before JSON's escapes can disguise them."""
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


class TextLog:
    """Writes a line for each event, and one line for a backlog of old files.

    It is the last processor of structlog's chain.
    """

    def __init__(self, write: Callable[[str], None], colours: bool, sum_up: bool) -> None:
        self._write = write
        self._colours = colours
        self._sum_up = sum_up
        self._backlog: list[EventDict] = []
        self._lock = threading.RLock()
        self._timer: threading.Timer | None = None
        atexit.register(self.flush)

    def __call__(self, logger: object, method: str, event: EventDict) -> NoReturn:
        with self._lock:
            if self._sum_up and _is_backlog(event):
                self._hold(event)
            else:
                if event["event"] in _LAST_EVENTS:
                    self.flush()
                self._write(self._line(event))
        raise structlog.DropEvent

    def flush(self) -> None:
        """Write the backlog that is held: line by line if it is short, and else summed up."""
        with self._lock:
            held, self._backlog = self._backlog, []
            if self._timer:
                self._timer.cancel()
            if sum(each["event"] == "file_taken" for each in held) <= _FEW:
                for event in held:
                    self._write(self._line(event))
            else:
                level = "warning" if any(each["level"] != "info" for each in held) else "info"
                self._write(self._styled(level, _summary_of(held)))

    def _hold(self, event: EventDict) -> None:
        if not self._backlog:
            self._timer = threading.Timer(_SUM_UP_AFTER_S, self.flush)
            self._timer.daemon = True
            self._timer.start()
        self._backlog.append(event)

    def _line(self, event: EventDict) -> str:
        name, text = event["event"], printable(sentence_of(event))
        if name == "alert_firing" and not event.get("archival"):
            line = self._styled("ALERT", text, "red", loud=True)
        elif name == "alert_resolved":
            line = self._styled("RESOLVED", text, "green", loud=not event.get("archival"))
        else:
            line = self._styled(event["level"], text)
        trace = str(event.get("exception", "")).splitlines()
        return "\n".join([line, *(f"    {printable(each)}" for each in trace)])

    def _styled(self, label: str, text: str, colour: str | None = None, loud: bool = False) -> str:
        stamp, colour = time.strftime("%H:%M:%S", time.gmtime()), colour or _COLOURS.get(label)
        label = f"{label:8}"
        if self._colours:
            stamp = click.style(stamp, dim=True)
            label = click.style(label, fg=colour, bold=loud, reverse=loud)
            text = click.style(text, fg=colour, bold=True) if loud else text
        return f"{stamp} {label} {text}"


def _is_backlog(event: EventDict) -> bool:
    """Whether it is about a sound file from before yesterday, or one of its rows."""
    if event["event"] not in ("file_taken", "row_rejected") or event.get("problem"):
        return False
    name = parse_name(str(event.get("file")))
    return name is not None and name.days_old(time.time()) > 1


def _summary_of(events: list[EventDict]) -> str:
    """One sentence for a backlog's files, with an example of any rejected rows."""
    files = [each for each in events if each["event"] == "file_taken"]
    days = sorted({name.day for each in files if (name := parse_name(each["file"]))})
    span = str(days[0]) if len(days) == 1 else f"{days[0]} to {days[-1]}"
    totals = Counter[str]()
    for each in files:
        totals.update(each.get("published", {}), rejected=sum(each.get("rejections", {}).values()))
    text = (
        f"Backlog: took {counted(len(files), 'file')} of {span}, with "
        f"{counted(totals['records'], 'new record')} and {counted(totals['arcs'], 'arc')}."
    )
    if example := next((each for each in events if each["event"] == "row_rejected"), None):
        text += f" Rejected {counted(totals['rejected'], 'row')}. {sentence_of(example)}"
    return printable(text)

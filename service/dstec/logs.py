"""Sets up logs on standard error: JSON, or on a terminal a sentence for each event."""

import atexit
import contextlib
import logging
import os
import sys
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import click
import structlog
from structlog.typing import EventDict, Processor

from dstec.base.wording import capitalised, counted, duration, printable
from dstec.config import LogSettings
from dstec.formats.parsing.names import parse_name
from dstec.redaction import scrub

_SUM_UP_AFTER_S = 5.0
_FEW = 3  # So few old files are no backlog, and get their own lines.
_LAST_EVENTS = ("finished", "stopped", "summary")
_COLOURS = {"debug": "bright_black", "warning": "yellow", "error": "red", "critical": "red"}
Event = Mapping[str, Any]

_OWN_FIELDS = ("event", "level", "timestamp", "exception")
_REASONS = ("cause", "problem", "summary", "text")
_ADVICE = ("action", "hint")
_TEMPLATES = {
    "alert_resolved": "{kind} {key}: {summary}",
    "archive_late": "The newest {product} day of {source} is {newest}, {lag_days} days ago. "
    "Following from that day",
    "catching_up": "Catching up on {source} from {since}",
    "clock_jumped": "This machine's clock jumped by {by_s} s",
    "commit_failed": "Could not publish {file}, and will try again: {cause}",
    "embedded_server_died": "The embedded NATS server died. Its log is {log}",
    "file_stale": "Passed over {file} from {source}, as {cause}",
    "file_still_refused": "{file} is still refused: {problem}",
    "files_not_fetched": "{source} has {files} files of {day} that are too old to catch up on. "
    "See dstec status",
    "library_warning": "{logger} says: {text}",
    "map_refused": "Refused the map {file}: {problem}",
    "no_files_found": "Found no files at {source}. One address tried was {tried}",
    "row_rejected": "Line {line} of {file} is rejected: {cause}",
    "watch_failed": "Cannot watch {source}, so it is only rescanned: {cause}",
}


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


# Each event as a sentence. One with no wording here is spelt out from its fields.


def sentence_of(event: Event) -> str:
    """The event in words, followed by any action or hint that it has."""
    name, text = str(event["event"]), None
    # An event whose fields have changed must still be logged.
    with contextlib.suppress(LookupError, TypeError, ValueError, AttributeError):
        text = _WRITERS[name](event) if name in _WRITERS else _TEMPLATES[name].format_map(event)
    advice = [capitalised(str(event[key])) for key in _ADVICE if event.get(key)]
    *others, last = [text or _spelt_out(event), *advice]
    is_command = "dstec " in last.rpartition(": ")[2]  # A full stop would be pasted with it.
    return " ".join([*map(_closed, others), last if is_command else _closed(last)])


def _spelt_out(event: Event) -> str:
    """The event's name, then its fields in brackets, then its cause."""
    details = [
        _detail(key, value)
        for key, value in event.items()
        if key not in (*_OWN_FIELDS, *_REASONS, *_ADVICE) and value not in (None, "", [], {})
    ]
    text = capitalised(str(event["event"]).replace("_", " "))
    text += f" ({'; '.join(details)})" if details else ""
    return ": ".join([text, *(str(event[key]) for key in _REASONS if event.get(key))])


def _detail(key: str, value: object) -> str:
    if key.endswith("_s") and isinstance(value, int | float):
        return f"{key[:-2].replace('_', ' ')} {duration(value)}"
    return f"{key.replace('_', ' ')} {_value(value)}"


def _value(value: object) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.6g}"
        case dict():
            return ", ".join(f"{key} {_value(each)}" for key, each in value.items())
        case list():
            return ", ".join(map(_value, value))
    return str(value)


def _closed(text: str) -> str:
    return text if text.endswith((".", "!", "?")) else f"{text}."


def _tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)


def _published(counts: Mapping[str, int]) -> str:
    parts = [counted(count, noun.removesuffix("s")) for noun, count in counts.items() if count]
    return ", ".join(parts) or "nothing"


def _started(event: Event) -> str:
    sources = " and ".join(filter(None, event["sources"])) or "no source"
    version, broker = event["version"], event["nats"]
    return f"Started dstec {version}, following {sources}. It publishes to {broker}."


def _file_taken(event: Event) -> str:
    name = parse_name(event["file"])
    if event.get("problem") or name is None:
        return f"{event['file']} is {event['outcome']}: {event['problem']}"
    text = f"{name.satellite} {name.product} {name.day}: published {_published(event['published'])}"
    if rejected := sum(event["rejections"].values()):
        text += f", rejected {counted(rejected, 'row')}"
    if event["data_age_s"] is not None and not event["archival"]:
        text += f"; the newest is {duration(event['data_age_s'])} old"
    return text


def _finished(event: Event) -> str:
    files = f"Files: {_tally(event['files']) or 'none'}"
    return f"Finished. {files}. Published {_published(event['published'])}"


def _summary(event: Event) -> str:
    state = event.get("problem") or ("" if event["broker_connected"] else "the broker is away")
    return (
        f"Since the last summary: {counted(sum(event['files'].values()), 'file')}, "
        f"{_published(event['published'])} published. "
        f"{counted(event['alerts_firing'], 'alert')} firing. {capitalised(state)}"
    ).rstrip()


def _alert_firing(event: Event) -> str:
    about = " (about old data)" if event["archival"] else ""
    if page := event.get("explained_by"):
        about = f" (held back by {page})"
    return f"{event['kind']} {event['key']}{about}: {event['summary']}"


def _source_error(event: Event) -> str:
    place = event["path"] if event["source"] in event["path"] else event["source"]
    retry = f" Trying again in {duration(event['retry_in_s'])}" if "retry_in_s" in event else ""
    return f"Cannot read {place}: {_closed(event['cause'])}{retry}"


def _files_ignored(event: Event) -> str:
    more = ", and more" if event["count"] > _FEW_NAMES else ""
    names = ", ".join(event["files"][:_FEW_NAMES]) + more
    return f"Ignored {counted(event['count'], 'file')} not named like {event['expected']}: {names}"


def _notifier_failed(event: Event) -> str:
    retry = "It will be tried again" if event["will_retry"] else "That alert is given up"
    return f"Could not notify the {event['notifier']} at {event['host']}: {event['cause']}. {retry}"


_FEW_NAMES = 3
_WRITERS: dict[str, Callable[[Event], str]] = {
    "alert_firing": _alert_firing,
    "file_taken": _file_taken,
    "files_ignored": _files_ignored,
    "finished": _finished,
    "notifier_failed": _notifier_failed,
    "source_error": _source_error,
    "started": _started,
    "summary": _summary,
}

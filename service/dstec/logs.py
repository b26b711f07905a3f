"""Sets up logs on standard error: JSON, or on a terminal a sentence for each event."""

import logging
import os
import sys
import threading
import time
import traceback
from collections.abc import Mapping
from functools import partial
from typing import Any

import click
import structlog
from structlog.typing import EventDict, Processor

from dstec.base.wording import capitalised, counted, duration, printable
from dstec.config import LogSettings
from dstec.formats.parsing.names import parse_name
from dstec.redaction import scrub

_COLOURS = {"debug": "bright_black", "warning": "yellow", "error": "red", "critical": "red"}
Event = Mapping[str, Any]

_OWN_FIELDS = ("event", "level", "timestamp", "exception")
_REASONS = ("cause", "problem", "summary", "text")
_ADVICE = ("action", "hint")


def print_traceback(error: BaseException | None) -> None:
    """Print the traceback of an error that nothing has caught, without its secrets."""
    sys.stderr.write(scrub("".join(traceback.format_exception(error))))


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
        processors += [structlog.processors.format_exc_info, _scrub_event, partial(_line, colours)]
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
        # A progress bar replaces sys.stderr while it shows, so it is looked up for each line.
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_Forward()], force=True)
    logging.captureWarnings(True)
    logging.getLogger("nats").setLevel(logging.CRITICAL)  # Its errors reach us by callback.
    threading.excepthook = lambda crash: print_traceback(crash.exc_value)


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


def _line(colours: bool, logger: object, method: str, event: EventDict) -> str:
    """Render an event as one line for a person, followed by any traceback."""
    name, text, is_live = event["event"], printable(sentence_of(event)), not event.get("archival")
    label, colour, loud = event["level"], _COLOURS.get(event["level"]), False
    if name == "alert_firing" and is_live:
        label, colour, loud = "ALERT", "red", True
    elif name == "alert_resolved":
        label, colour, loud = "RESOLVED", "green", is_live
    stamp, label = time.strftime("%H:%M:%S", time.gmtime()), f"{label:8}"
    if colours:
        stamp = click.style(stamp, dim=True)
        label = click.style(label, fg=colour, bold=loud, reverse=loud)
        text = click.style(text, fg=colour, bold=True) if loud else text
    trace = str(event.get("exception", "")).splitlines()
    return "\n".join([f"{stamp} {label} {text}", *(f"    {printable(each)}" for each in trace)])


def sentence_of(event: Event) -> str:
    """The event in words, followed by any action or hint that it has."""
    if event["event"] == "file_taken":
        text = _file_taken(event)
    elif event["event"] in ("alert_firing", "alert_resolved"):
        text = _alert(event)
    else:
        text = _spelt_out(event)
    advice = [capitalised(str(event[key])) for key in _ADVICE if event.get(key)]
    *others, last = [text, *advice]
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


def _file_taken(event: Event) -> str:
    """The commonest event, which has too many fields to spell out."""
    name = parse_name(event["file"])
    if event.get("problem") or name is None:
        return f"{event['file']} is {event['outcome']}: {event['problem']}"
    parts = [counted(n, noun.removesuffix("s")) for noun, n in event["published"].items() if n]
    text = f"{name.satellite} {name.product} {name.day}: published {', '.join(parts) or 'nothing'}"
    if rejected := sum(event["rejections"].values()):
        text += f", rejected {counted(rejected, 'row')}"
    if event["data_age_s"] is not None and not event["archival"]:
        text += f"; the newest is {duration(event['data_age_s'])} old"
    return text


def _alert(event: Event) -> str:
    about = " (about old data)" if event["archival"] else ""
    if page := event.get("explained_by"):
        about = f" (held back by {page})"
    return f"{event['kind']} {event['key']}{about}: {event['summary']}"

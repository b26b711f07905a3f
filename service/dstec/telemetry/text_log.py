"""The log as a person reads it: a line for each event, and one line for a backlog of old files."""

import atexit
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import NoReturn

import click
import structlog
from structlog.typing import EventDict

from dstec.parsing.names import parse_name
from dstec.telemetry.sentences import sentence_of
from dstec.wording import counted, printable

_SUM_UP_AFTER_S = 5.0
_FEW = 3  # So few old files are no backlog, and get their own lines.
_LAST_EVENTS = ("finished", "stopped", "summary")
_COLOURS = {"debug": "bright_black", "warning": "yellow", "error": "red", "critical": "red"}


class TextLog:
    """The last processor of structlog's chain. It writes each line itself."""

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
    """A file from before yesterday, or one of its rows. A file with a problem keeps its line."""
    if event["event"] not in ("file_taken", "row_rejected") or event.get("problem"):
        return False
    name = parse_name(str(event.get("file")))
    return name is not None and name.days_old(time.time()) > 1


def _summary_of(events: list[EventDict]) -> str:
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

"""Each log event as a sentence. An event with no wording here is spelt out from its fields."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from dstec.parsing.names import parse_name
from dstec.wording import capitalised, counted, duration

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

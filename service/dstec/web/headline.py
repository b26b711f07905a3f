"""The header's one word for the feed, and the reasons if that word is not a green "Live"."""

from typing import Literal

from msgspec import Struct

from dstec.alerts.index import bad_shares
from dstec.alerts.rules.source_rules import source_key
from dstec.status.fields import Status
from dstec.web.window import Window
from dstec.wording import counted, duration, moment

Tone = Literal["good", "info", "warn", "bad"]

_SOURCES_NAMED = 3


class Notice(Struct, frozen=True):
    tone: Tone
    text: str


class Headline(Struct, frozen=True):
    state: str
    tone: Tone
    notices: list[Notice]


def headline_of(
    status: Status, window: Window, broker_problem: str | None, rejected_share: float
) -> Headline:
    """The gravest state that holds. A silence changes none of them."""
    if broker_problem:
        text = f"Nothing new can arrive: {_sentence(broker_problem)}"
        return Headline("Broker down", "bad", [Notice("bad", text)])
    failing = _failing(status)
    behind = _withheld(status) + _rejected(window, rejected_share) + _late(status)
    notices = [Notice("bad", text) for text in failing[:_SOURCES_NAMED]]
    notices += [Notice("warn", text) for text in behind]
    if failing or status.state == "source_failing":
        return Headline("Source failing", "bad", notices)
    if status.state == "no_data":
        return Headline("No data yet", "warn", notices or [Notice("warn", _nothing_given(status))])
    live = any(row.product == window.product and row.state == "live" for row in status.satellites)
    if status.state == "late" or (behind and status.state == "live"):
        return Headline("Late", "warn", notices)
    if live and not window.day:
        return Headline("Live", "good", [])
    return Headline("History", "warn" if notices else "info", notices)


def _failing(status: Status) -> list[str]:
    """An archive that has nothing at all most likely has a wrong address. A folder may be spare."""
    found = [
        f"The source {each.source} is failing: {_sentence(each.failing[0])} The daemon keeps "
        "trying. If this lasts, check its address or path, and access to it."
        for each in status.sources
        if each.failing
    ]
    archives = {source_key(each.source) for each in status.sources if "://" in each.source}
    empty = (alert for alert in status.alerts if alert.kind == "source_empty")
    return found + [alert.summary for alert in empty if alert.key in archives]


def _withheld(status: Status) -> list[str]:
    """A stale file is an old copy with nothing new, so the stream lacks none of it."""
    files = [each for each in status.files if each.problem != "stale"]
    if not files:
        return []
    first, others = files[0], len(files) - 1
    text = (
        f"The stream lacks data of {first.file} ({first.problem}). Cause: {_sentence(first.cause)}"
    )
    more = f" Sources, below, lists {counted(others, 'more file')}." if others else ""
    return [f"{text}{more} {first.cure}"]


def _rejected(window: Window, rejected_share: float) -> list[str]:
    files = [each for each in window.files() if not each.problem]
    worst = max(files, key=lambda each: bad_shares(each)[0], default=None)
    if worst is None or bad_shares(worst)[0] <= rejected_share:
        return []
    rows, reasons = counted(sum(worst.rejections.values()), "row"), ", ".join(worst.rejections)
    return [
        f"The stream lacks {rows} of {worst.file}, rejected for {reasons}. "
        "Run dstec check on the file to see the lines, and tell its producer."
    ]


def _late(status: Status) -> list[str]:
    rows = [row for row in status.satellites if row.state == "late"]
    if not rows:
        silent = status.state == "late"
        return [each.summary for each in status.alerts if silent and each.kind == "feed_silent"][:1]
    text = f"Data from {', '.join(row.satellite for row in rows)} is late."
    if ages := [row.age_s for row in rows if row.age_s is not None]:
        text += f" Its newest record is {duration(min(ages))} old."
    due = [row.expected.next_due for row in rows if row.expected and row.expected.next_due]
    if due and min(due) < status.time_utc:
        text += f" More was due at {moment(min(due).timestamp())}."
    return [text]


def _nothing_given(status: Status) -> str:
    labels = [each.source for each in status.sources]
    cure = "Check the path, and what should write there."
    if any("://" in label for label in labels):
        cure = "If this lasts, check the address with dstec doctor --remote URL."
    return f"No record has come from {' or '.join(labels) or 'any source'}. {cure}"


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else text + "."

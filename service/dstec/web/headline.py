"""The header's one word for the feed, and the reasons if that word is not a green "Live"."""

from typing import Literal

from msgspec import Struct

from dstec.telemetry.status_fields import SatelliteStatus, Status
from dstec.wording import counted, duration, moment

Tone = Literal["good", "info", "quiet", "warn", "bad"]

# With these the stream lacks nothing: an old copy was passed over, or a short version was taken.
_NOTHING_WITHHELD = ("stale", "shrunk")
_SOURCES_NAMED = 3
_CURE = "The daemon keeps trying. If this lasts, check its address or path, and access to it."


class Notice(Struct, frozen=True):
    tone: Tone
    text: str


class Headline(Struct, frozen=True):
    state: str
    tone: Tone
    notices: list[Notice]


def headline_of(status: Status, broker_problem: str | None, product: str, past: bool) -> Headline:
    """The gravest state that holds. `past` is whether the browser has gone to a chosen day.

    It is made from facts and not from alerts, so that no silence can turn it green.
    """
    if broker_problem:
        text = f"Nothing new can arrive: {_sentence(broker_problem)}"
        return Headline("Broker down", "bad", [Notice("bad", text)])
    failing = [
        Notice("bad", f"The source {each.source} is failing: {_sentence(each.failing[0])} {_CURE}")
        for each in status.sources
        if each.failing
    ]
    behind = _withheld(status) + _late([row for row in status.satellites if row.state == "late"])
    notices = failing[:_SOURCES_NAMED] + behind
    if failing or status.state == "source_failing":
        return Headline("Source failing", "bad", notices)
    if status.state == "no_data":
        return Headline("No data yet", "warn", notices or _nothing_given(status))
    if behind or status.state == "late":
        return Headline("Late", "warn", notices)
    if not past and any(
        row.product == product and row.state == "live" for row in status.satellites
    ):
        return Headline("Live", "good", [])
    return Headline("History", "info", [])


def _withheld(status: Status) -> list[Notice]:
    files = [each for each in status.files if each.problem not in _NOTHING_WITHHELD]
    if not files:
        return []
    first = files[0]
    text = (
        f"The stream lacks data that {first.source} holds in {first.file}: "
        f"{_sentence(first.cause)} {_sentence(first.cure[:1].upper() + first.cure[1:])}"
    )
    if files[1:]:
        text += f" Sources, below, lists {counted(len(files) - 1, 'more file')}."
    return [Notice("warn", text)]


def _late(rows: list[SatelliteStatus]) -> list[Notice]:
    if not rows:
        return []
    names = ", ".join(sorted({row.satellite for row in rows}))
    text = f"Data from {names} is late."
    if ages := [row.age_s for row in rows if row.age_s is not None]:
        text += f" The newest record is {duration(min(ages))} old."
    if due := [row.expected.next_due for row in rows if row.expected and row.expected.next_due]:
        text += f" More was due at {moment(min(due).timestamp())}."
    return [Notice("warn", text)]


def _nothing_given(status: Status) -> list[Notice]:
    sources = " or ".join(each.source for each in status.sources) or "any source"
    text = (
        f"No record has come from {sources}. Check the address or path: "
        "dstec doctor --remote URL says what an archive holds."
    )
    return [Notice("warn", text)]


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else text + "."

"""Times that cannot be true: rows dated after their file was written, and files from the future."""

from msgspec.structs import replace

from dstec.parsing import gpstime
from dstec.parsing.content import Content

FUTURE_EPOCH = "future_epoch"

_FILE_SLACK_S = 2  # A fast clock's time, if believed, would outrank the next version's.
_ROW_SLACK_S = 300
_STRAY_S = 1800  # Longer than any hole that an ocean makes.


def credible(modified: float | None, now: float) -> float | None:
    """A modification time, unless it lies in the future."""
    return modified if modified is not None and modified <= now + _FILE_SLACK_S else None


def future_after(content: Content, modified: float | None, now: float) -> float | None:
    """The epoch after which this version's rows are impossible, or None if it has none such.

    If the data runs on through the modification time, or mostly follows it, then it is that
    time which is wrong, as after a mistaken time zone. Only the clock is then believed.
    """
    if not content.arcs:
        return None
    newest = content.arcs[-1].end
    if modified is not None and modified < now:
        written = gpstime.from_unix_s(modified + _ROW_SLACK_S)
        if newest > written and _only_strays_follow(content, modified + _ROW_SLACK_S):
            return written
    present = gpstime.from_unix_s(now + _ROW_SLACK_S)
    return present if newest > present else None


def with_future_flagged(content: Content, after: float | None) -> Content:
    if after is None:
        return content
    arcs = [
        arc.flagged_after(after, FUTURE_EPOCH) if arc.end > after else arc for arc in content.arcs
    ]
    return replace(content, arcs=arcs, future_after=after)


def _only_strays_follow(content: Content, unix_s: float) -> bool:
    spans = content.coverage(_STRAY_S)
    if any(start <= unix_s < end for start, end in spans):
        return False
    before = sum(end - start for start, end in spans if end <= unix_s)
    after = sum(end - start for start, end in spans if start > unix_s)
    return after < before

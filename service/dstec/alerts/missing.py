"""Why the stream does not have a file as a source has it, and the cure. For alerts and status."""

import shlex
from collections.abc import Container
from typing import Literal

from msgspec import Struct

from dstec.parsing.names import NAME_FORM
from dstec.state.runners import SourceKind, SourceState
from dstec.state.status import FileStatus, Offer

Problem = Literal["withheld", "refused", "unfinished", "ignored", "shrunk", "stale"]

_OLD_COPY = "If it is an old copy, replace it or take it away."


class Missing(Struct, frozen=True):
    file: str
    source: str
    problem: Problem
    since: float
    cause: str
    cure: str


def broken(status: FileStatus) -> Missing | None:
    where, cause = (status.file, status.source), status.problem or ""
    if status.refused_since is not None:
        cure = "Fetch it again, or tell its producer."
        return Missing(*where, "refused", status.refused_since, cause, cure)
    if status.unfinished_since is not None:
        cure = "If it is not still being written, fetch it again."
        return Missing(*where, "unfinished", status.unfinished_since, cause, cure)
    return None


def passed_over(status: FileStatus, gone: Container[str]) -> list[Missing]:
    """`gone` holds the places whose files have been taken away."""
    return [
        Missing(
            offer.file,
            offer.source,
            "withheld" if offer.withheld else "stale",
            offer.since,
            offer.passed_over,
            _how_to_publish(offer) if offer.withheld else f"{_OLD_COPY} {_how_to_publish(offer)}",
        )
        for offer in status.offers
        if offer.passed_over and offer.place not in gone
    ]


def _how_to_publish(offer: Offer) -> str:
    if SourceKind.of_label(offer.source).is_archive:
        return f"To publish it, download it and run: dstec republish {shlex.quote(offer.file)}"
    return f"To publish it, run: dstec republish {shlex.quote(offer.place or offer.file)}"


def shrunk(status: FileStatus) -> Missing | None:
    if not (loss := status.shrinkage):
        return None
    cause = f"a version has retracted {loss.retracted:,} of its {loss.before:,} records"
    cure = (
        "If the archive's files hold only the latest passes, set arcs.rolling = true. "
        "To bring the records back, run dstec republish on a whole copy."
    )
    return Missing(status.file, status.source, "shrunk", loss.at, cause, cure)


def ignored(source: SourceState) -> list[Missing]:
    cause, cure = "its name is not understood", f"Name it as {NAME_FORM}, or take it away."
    since = source.ignored_since or source.since
    return [Missing(name, source.label, "ignored", since, cause, cure) for name in source.ignored]

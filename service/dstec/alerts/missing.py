"""Why the stream does not have a file as a source has it, and the cure. For alerts and status."""

import shlex
from collections.abc import Container, Iterator
from typing import Literal

from msgspec import Struct

from dstec.alerts.context import RuleContext
from dstec.parsing.names import NAME_FORM
from dstec.state.checkpoint import FileStatus, Offer
from dstec.state.runners import SourceKind, SourceState

Reason = Literal[
    "withheld", "refused", "unfinished", "ignored", "shrunk", "stale"
]  # Gravest first.

_OLD_COPY = "If it is an old copy, replace it or take it away."


class Missing(Struct, frozen=True):
    """A file that the stream does not have as its source does. `place` is its path or address."""

    file: str
    source: str
    problem: Reason
    since: float
    cause: str
    cure: str
    place: str = ""


def every_file(context: RuleContext) -> Iterator[tuple[Missing, FileStatus | None]]:
    """All that is missing, each with its status. A file whose name is ignored has none."""
    for status in context.index.doubtful.values():
        found = (broken(status), shrunk(status), *passed_over(status, context.gone))
        yield from ((each, status) for each in found if each)
    for source in context.data_sources:
        yield from ((each, None) for each in ignored(source))


def broken(status: FileStatus) -> Missing | None:
    """The file, if its last version is refused or unfinished."""
    where, cause = (status.file, status.source), status.problem or ""
    place = f"{status.source}/{status.file}"  # A status does not say in which folder it lies.
    if status.refused_since is not None:
        cure = "Fetch it again, or tell its producer."
        return Missing(*where, "refused", status.refused_since, cause, cure, place)
    if status.unfinished_since is not None:
        cure = "If it is not still being written, fetch it again."
        return Missing(*where, "unfinished", status.unfinished_since, cause, cure, place)
    return None


def passed_over(status: FileStatus, gone: Container[str]) -> list[Missing]:
    """The versions that have lost to the published one, but for those at places in `gone`."""
    return [
        Missing(
            offer.file,
            offer.source,
            "withheld" if offer.withheld else "stale",
            offer.since,
            offer.passed_over,
            _how_to_publish(offer) if offer.withheld else f"{_OLD_COPY} {_how_to_publish(offer)}",
            offer.place,
        )
        for offer in status.offers
        if offer.passed_over and offer.place not in gone
    ]


def _how_to_publish(offer: Offer) -> str:
    if SourceKind.of_label(offer.source).is_archive:
        return f"To publish it, download it and run: dstec republish {shlex.quote(offer.file)}"
    return f"To publish it, run: dstec republish {shlex.quote(offer.place or offer.file)}"


def shrunk(status: FileStatus) -> Missing | None:
    """The file, if a version has retracted over half of its records."""
    if not (loss := status.shrinkage):
        return None
    cause = f"a version has retracted {loss.retracted:,} of its {loss.before:,} records"
    cure = (
        "If the archive's files hold only the latest passes, set arcs.rolling = true. "
        "To bring the records back, run dstec republish on a whole copy."
    )
    return Missing(status.file, status.source, "shrunk", loss.at, cause, cure)


def ignored(source: SourceState) -> list[Missing]:
    """A source's files that look like dSTEC data, but whose names are not understood."""
    cause, cure = "its name is not understood", f"Name it as {NAME_FORM}, or take it away."
    since = source.ignored_since or source.since
    return [Missing(name, source.label, "ignored", since, cause, cure) for name in source.ignored]

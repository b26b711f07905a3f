"""Reading files on disk, with no broker."""

import contextlib
import glob
import io
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from dstec.base.wording import counted, is_url, printable
from dstec.client.selection import Choice, Selection
from dstec.client.site_filter import site_table
from dstec.config.loading import load_settings
from dstec.daemon.sources.folder import read_whole, scan
from dstec.daemon.sources.source import digest_of, looks_like_data
from dstec.errors import DstecError, FileRefusedError
from dstec.formats.arcs.comparison import Arrival
from dstec.formats.arcs.memory_stream import MemoryStream
from dstec.formats.arcs.site_stats import site_label
from dstec.formats.ionosphere.locate import located_sites
from dstec.formats.parsing.arc import records_of, values_of
from dstec.formats.parsing.content import Content
from dstec.formats.parsing.names import (
    NAME_FORM,
    FileName,
    is_temporary,
    mixed_producers,
    parse_name,
)
from dstec.formats.parsing.parser import name_in_header, parse
from dstec.messages import Record

Location = str | os.PathLike[str]

_CHUNK_BYTES = 2**18
_HEADER_BYTES = 2**10


def locations_in(source: Location | Iterable[Location]) -> list[str]:
    """A function's source, which is one location or several, with `~` expanded."""
    several = [source] if isinstance(source, str | os.PathLike) else source
    if not (locations := [os.path.expanduser(each) for each in several]):  # noqa: PTH111
        raise ValueError("source is an empty list")
    return locations


def matches_of(location: str) -> list[str]:
    """The folders and dSTEC files that a glob matches, or else the location itself.

    A name that exists is no glob. Raises DstecError for one that matches nothing.
    """
    if not glob.has_magic(location) or is_url(location) or os.path.lexists(location):
        return [location]
    matches = sorted(glob.glob(os.path.expanduser(location), recursive=True))  # noqa: PTH111, PTH207
    if not matches:
        raise DstecError(f"{printable(location)}: no file or folder matches it")
    # As in a folder, other files are passed over. With nothing else, they may be meant.
    return [each for each in matches if _may_hold_data(Path(each))] or matches


def _may_hold_data(path: Path) -> bool:
    """Whether a match is a dSTEC file, or a folder that has one or that cannot be read."""
    if path.is_dir():
        listing = scan([str(path)])
        misnamed = (each for each in listing.unrecognised if _is_misnamed(Path(each)))
        return bool(listing.files or listing.errors or any(misnamed))
    return not is_temporary(path.name) and bool(parse_name(path.name) or _is_misnamed(path))


def dstec_files(paths: Iterable[str | os.PathLike[str]]) -> list[str]:
    """Each file as it is given, and each folder as its dSTEC files at any depth, oldest first.

    A glob stands for its matches. Raises DstecError for a folder that has no such file, or that
    cannot be read in full.
    """
    found: list[str] = []
    for path in [match for each in paths for match in matches_of(os.fspath(each))]:
        if not Path(path).is_dir():
            found.append(path)
            continue
        listing = scan([path])
        for place, cause in listing.errors.items():
            raise DstecError(f"{printable(place)}: {cause}")
        # Whoever loads a misnamed file refuses it, so that its day is not silently left out.
        found += sorted(each for each in listing.unrecognised if _is_misnamed(Path(each)))
        if not listing.files:
            raise DstecError(f"{printable(path)}: it holds no file named like {NAME_FORM}")
        found += sorted(listing.files, key=lambda file: (listing.files[file][0], file))
    return list(dict.fromkeys(found))


def _is_misnamed(path: Path) -> bool:
    return looks_like_data(path.name) and path.suffix not in (".csv", ".parquet", ".ipynb")


def versions_by_day(files: Iterable[str], name: str | None = None) -> dict[FileName, list[str]]:
    """The paths of the copies of each daily file, oldest day first. Raises FileRefusedError."""
    groups: dict[FileName, list[str]] = {}
    for file in files:
        # Loading a file that has no product's name refuses it, in the usual words.
        day = _true_name(file, name) or load(file, name).name
        groups.setdefault(day, []).append(file)
    return dict(sorted(groups.items()))


def _true_name(path: str, name: str | None) -> FileName | None:
    """What a file's name says, with the producer that its header gives."""
    named = parse_name(name or Path(path).name)
    if named and Path(path).is_file():  # A pipe can be read only once.
        with contextlib.suppress(FileRefusedError), _opened(path) as file:
            return name_in_header(named, iter(partial(file.read, _HEADER_BYTES), b""))
    return named


class LoadedDay(NamedTuple):
    """What a stream would hold of one day, had a daemon found these copies in its drop folder."""

    path: str  # Of the copy that won.
    content: "Content"
    superseded: Sequence[str] = ()  # The fingerprints of the copies that it replaced.
    unused_copy: bool = False  # Another is refused or withheld, or is unfinished and ends later.

    @property
    def complete(self) -> bool:
        return not (self.content.unfinished or self.unused_copy)


def load_day(
    copies: Sequence[str], on_warning: Callable[[str], None], name: str | None = None
) -> LoadedDay:
    """Load one day from its copies, by the rules of arcs/verdict.py.

    `on_warning` hears of the choice, and of each row that is left out. Raises FileRefusedError if
    no copy can be used.
    """
    if len(copies) == 1:
        day = LoadedDay(copies[0], load(copies[0], name))
    else:
        day = _replay(copies, on_warning, name)
        shown = printable(day.path)
        on_warning(f"{shown} is used, as the newest of {len(copies)} versions of its day")
    for loss in losses_in(day.content):
        on_warning(f"{printable(day.path)}: {loss}")
    return day


def _replay(
    copies: Sequence[str], on_warning: Callable[[str], None], name: str | None
) -> LoadedDay:
    """Offer the copies to a stream in memory, in the order that a drop folder would."""
    stream, winner, now = None, None, time.time()
    refusals: list[FileRefusedError] = []
    unfinished: dict[str, Content] = {}
    simulated: list[str] = []
    for path in sorted(copies, key=lambda path: (modified_at(path) or 0, path)):
        try:
            content, digest = load(path, name), digest_of(read_whole(Path(path)))
        except FileRefusedError as error:
            refusals.append(error)
            continue
        simulated += [path] * content.simulated
        stream = stream or MemoryStream(content.name)
        before = stream.checkpoint.fingerprint
        verdict = stream.take(
            content, Arrival(digest, modified_at(path), now, place=printable(path))
        )
        if verdict.kind == "refused":
            refusals.append(FileRefusedError(printable(path), verdict.reason))
        elif stream.checkpoint.fingerprint != before or (verdict.publish and not before):
            winner = path, content
        elif verdict.kind == "unfinished":
            unfinished[path] = content
    if not (stream and winner):
        raise refusals[0]
    if 0 < len(simulated) < len(copies) - len(refusals):  # A stream of real data refuses those.
        for path in simulated:
            on_warning(f"{printable(path)}: it is simulated, and another copy of its day is real")
        real = [path for path in copies if path not in simulated]
        return _replay(real, on_warning, name)._replace(unused_copy=True)

    checkpoint = stream.checkpoint
    problems = [str(error) for error in refusals]
    problems += [
        f"{offer.place}: it is withheld, since {offer.passed_over}; name it alone to use it"
        for offer in checkpoint.status.offers
        if offer.withheld
    ]
    problems += [
        f"{printable(path)}: it is unfinished: {content.unfinished}"
        for path, content in unfinished.items()
        if (content.newest_epoch or 0) > (checkpoint.newest_epoch or 0)
    ]
    for problem in problems:
        on_warning(problem)
    held = replace(winner[1], arcs=stream.arcs)
    return LoadedDay(winner[0], held, checkpoint.superseded, bool(problems))


def modified_at(path: str) -> float | None:
    """A file's modification time in Unix seconds, or None if it cannot be had."""
    try:
        return Path(path).stat().st_mtime_ns / 1e9
    except OSError:
        return None


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[io.BufferedReader]:
    """Open a file to read, and turn any OSError into FileRefusedError."""
    try:
        with Path(path).open("rb") as file:
            yield file
    except OSError as error:
        cause = error.strerror or "it cannot be read"
        raise FileRefusedError(printable(os.fspath(path)), cause) from None


def load(path: str | os.PathLike[str], name: str | None = None) -> Content:
    """Parse one file. `name` stands in for its own. Raises FileRefusedError."""
    with _opened(path) as file:
        try:
            return parse(name or Path(path).name, iter(partial(file.read, _CHUNK_BYTES), b""))
        except FileRefusedError as error:
            hint = "; rename it (read and check take --name)" if error.code == "misnamed" else ""
            shown = printable(os.fspath(path))
            raise FileRefusedError(shown, error.cause + hint, error.line, error.code) from None


class SiteChoice:
    """Takes the arcs of some sites from files. It finds and names each site as a table does."""

    def __init__(self, site: Choice, config: Path | None) -> None:
        self._selection = Selection(site=site)
        self._config = config
        self._labels: set[str] = set()
        self._unnamed: list[tuple[float, float]] = []

    def of(self, content: Content) -> Content:
        """The content with only the chosen arcs."""
        if not self._selection.sites:
            return replace(content, arcs=[]) if self._selection.is_empty else content
        counts, angles = [arc.count for arc in content.arcs], values_of(content.arcs).T[3:]
        sites = located_sites(counts, angles, site_table(load_settings(self._config)))
        labels = [site_label(site, self._unnamed) if site else None for site in sites]
        self._labels.update(filter(None, labels))
        chosen = [bool(label and self._selection.admits_site(label)) for label in labels]
        return replace(content, arcs=list(compress(content.arcs, chosen)))

    def remarks(self) -> list[str]:
        return self._selection.unknown_sites(self._labels)


def records_in(content: Content) -> list[Record]:
    """A file's records in time order, so that the order of its rows makes no difference."""
    records = [
        record
        for arc in content.arcs
        for record in records_of(content.name, arc, range(arc.count), 1, content.simulated)
    ]
    return sorted(records, key=lambda record: (record.epoch_gpst, record.arc))


def losses_in(content: Content) -> Iterator[str]:
    """A sentence for each rejected row, and one if the file is unfinished."""
    rejections = content.rejections
    for each in rejections.examples:
        yield f"line {each.line}: row rejected: {each.cause}"
    if more := rejections.counts.total() - len(rejections.examples):
        yield f"{counted(more, 'more row')} rejected"
    if content.unfinished:
        yield f"it is unfinished: {content.unfinished}"


def read(
    path: Location | Iterable[Location],
    *,
    site: Choice = None,
    name: str | None = None,
    config: Location | None = None,
) -> list[Record]:
    """The records of a file, in time order. For a folder or a glob, one file after another.

    Of several copies of a day, the one that a daemon would publish is read. Rejected rows and an
    unfinished file give warnings. A day with no usable file raises FileRefusedError.
    `site` selects as in `dataframe`. Pass `name` for a file that has lost the name CAS gave it.
    """
    records, remarks = [], list[str]()
    sites = SiteChoice(site, Path(config) if config else None)
    days = versions_by_day(dstec_files(locations_in(path)), name)
    for versions in days.values():
        records += records_in(sites.of(load_day(versions, remarks.append, name).content))
    for remark in (*remarks, *sites.remarks(), *mixed_producers(days)):
        warnings.warn(remark, stacklevel=2)
    return records

"""Files on disk, read with no broker: as records, and as a source of tables."""

import asyncio
import contextlib
import glob
import hashlib
import io
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property, partial
from itertools import compress, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dstec.base.wording import counted, is_url, printable
from dstec.client.selection import Choice, Selection
from dstec.client.site_filter import site_table
from dstec.config.loading import load_settings
from dstec.daemon.sources.folder import Signature, read_whole, scan
from dstec.daemon.sources.source import digest_of, looks_like_data
from dstec.errors import DstecError, FileRefusedError
from dstec.extras.tables.column_table import (
    ArcAttributes,
    ColumnTable,
    Kind,
    Texts,
    Unnamed,
    arc_table,
    record_table,
    with_site_labels,
)
from dstec.extras.tables.days import (
    REJECTED,
    UNFINISHED,
    UNUSED_COPY,
    DayRows,
    OnWarning,
    Origin,
    Query,
)
from dstec.formats.arcs.comparison import Arrival, values_fingerprint
from dstec.formats.arcs.memory_stream import MemoryStream
from dstec.formats.arcs.site_stats import site_label
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.ionosphere.locate import located_sites
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.arc import records_of, reference_values_of, table_of, values_of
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
_THREADS = 2  # Half of the work needs the GIL, so more would only wait.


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
    content: Content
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
    return found.modified_ns / 1e9 if (found := Signature.at(path)) else None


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


class FileDay:
    """One day from files. Every arc is completed, and at revision 1."""

    checkpoint = None

    def __init__(
        self, copies: Sequence[str], name: str | None, sites: SiteTable, unnamed: Unnamed
    ) -> None:
        """Read the day's files. It changes nothing that is shared, so any thread may do this."""
        self.warnings: list[str] = []
        self._loaded = loaded = load_day(copies, self.warnings.append, name)
        self._content = content = loaded.content
        self._sites = sites
        self._unnamed = unnamed
        self.simulated = content.simulated
        rejected = REJECTED if content.rejections.counts else None
        self.doubt = UNUSED_COPY if loaded.unused_copy else rejected

    @property
    def fingerprint(self) -> str:
        return values_fingerprint(self._content)

    @property
    def origin(self) -> Origin:
        path = self._loaded.path
        place = hashlib.sha256(bytes(Path(path).absolute())).hexdigest()[:12]
        return Origin(modified_at(path), place, list(self._loaded.superseded))

    async def rows(self, kind: Kind, query: Query) -> DayRows:
        """Unnamed sites get the labels that they have had on the days before."""
        table = with_site_labels(self.records if kind == "record" else self._arcs(), self._unnamed)
        return DayRows(table, UNFINISHED if self._content.unfinished else None)

    def _arcs(self) -> ColumnTable:
        name, completions = self._content.name, [Completion(arc) for arc in self._content.arcs]
        arcs = list(summaries(name, completions, self._sites))
        return arc_table(name, self.simulated, arcs, [])

    @cached_property
    def records(self) -> ColumnTable:
        arcs = self._content.arcs
        table = table_of(arcs)
        angles = (table.elevation, table.azimuth, table.ipp_lat, table.ipp_lon)
        sites = located_sites([arc.count for arc in arcs], angles, self._sites)
        return record_table(
            self._content.name,
            self.simulated,
            [ArcAttributes(arc.label, 1, site) for arc, site in zip(arcs, sites, strict=True)],
            table.arc,
            table.epoch,
            (table.stec, table.dstec, *angles, *reference_values_of(arcs).T),
            Texts([" ".join(flags) for flags in table.flag_sets], table.flags),
            [],
        )


class Files:
    """Files and folders as days.

    `name` stands in for a file's own. `on_warning` hears of rows that are left out.
    """

    def __init__(
        self, paths: Sequence[str], sites: SiteTable, on_warning: OnWarning, name: str | None
    ) -> None:
        self._versions = versions_by_day(dstec_files(paths), name)
        self._sites = sites
        self._on_warning = on_warning
        self._name = name
        self._unnamed: Unnamed = []
        self._ahead: dict[FileName, Future[FileDay]] = {}
        self._coming: Iterator[tuple[FileName, Future[FileDay]]] = iter(())

    async def names(self) -> list[FileName]:
        return list(self._versions)

    @contextlib.contextmanager
    def reading_ahead(self, names: Sequence[FileName], kind: Kind) -> Iterator[None]:
        """Read these days in threads, a few ahead of `day`, for a table of this kind."""
        # glibc reuses freed blocks up to the size of the largest so far, so this spares each new
        # array its page faults.
        np.empty(30 * 2**20, np.uint8)
        pool = ThreadPoolExecutor(_THREADS)
        self._coming = ((name, pool.submit(self._read, name, kind)) for name in names)
        self._start_reading(2 * _THREADS)
        try:
            yield
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _start_reading(self, count: int) -> None:
        with contextlib.suppress(RuntimeError):  # No thread starts once the main one has returned.
            self._ahead.update(islice(self._coming, count))

    def _read(self, name: FileName, kind: Kind | None = None) -> FileDay:
        day = FileDay(self._versions[name], self._name, self._sites, self._unnamed)
        if kind == "record":
            _ = day.records  # This too is mostly numpy's work, so it gains from the thread.
        return day

    async def day(self, name: FileName) -> FileDay:
        """Read one day. Raises FileRefusedError."""
        if ahead := self._ahead.pop(name, None):
            self._start_reading(1)
        day = await asyncio.wrap_future(ahead) if ahead else self._read(name)
        for warning in day.warnings:
            self._on_warning(warning)
        return day

"""Files on disk as a source of tables."""

import contextlib
import hashlib
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from dstec.extras.tables.column_table import (
    ArcAttributes,
    ColumnTable,
    Texts,
    Unnamed,
    arc_table,
    record_table,
    with_site_labels,
)
from dstec.extras.tables.columns import Kind
from dstec.extras.tables.days import REJECTED, UNFINISHED, UNUSED_COPY, DayRows, OnWarning, Origin
from dstec.extras.tables.files import LoadedDay, dstec_files, load_day, modified_at, versions_by_day
from dstec.extras.tables.query import Query
from dstec.extras.tables.read_ahead import keep_freed_memory, read_ahead, spare_cores
from dstec.formats.arcs.comparison import values_fingerprint
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.ionosphere.locate import located_sites
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.arc import reference_values_of, table_of
from dstec.formats.parsing.names import FileName

_BYTES_FOR_A_WORKER = 2**21  # About four days of gzip. Less is read before a worker has started.


class FileDay:
    """One day from files. Every arc is completed, and at revision 1."""

    checkpoint = None

    def __init__(self, loaded: LoadedDay, sites: SiteTable, unnamed: Unnamed) -> None:
        self._loaded = loaded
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
        return self.all_rows(kind)

    def all_rows(self, kind: Kind) -> DayRows:
        day_table = self._records() if kind == "record" else self._arcs()
        return DayRows(day_table, UNFINISHED if self._content.unfinished else None)

    def _arcs(self) -> ColumnTable:
        name, completions = self._content.name, [Completion(arc) for arc in self._content.arcs]
        arcs = list(summaries(name, completions, self._sites))
        return arc_table(name, self.simulated, arcs, self._unnamed)

    def _records(self) -> ColumnTable:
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
            self._unnamed,
        )


class DayReadAhead:
    """One table of a day, and its warnings. It is made on its own, perhaps in another process."""

    checkpoint, fingerprint, origin = None, "", Origin()

    def __init__(
        self, kind: Kind, sites: SiteTable, name: str | None, copies: Sequence[str]
    ) -> None:
        self.warnings: list[str] = []
        day = FileDay(load_day(copies, self.warnings.append, name), sites, [])
        self.simulated, self.doubt, self._rows = day.simulated, day.doubt, day.all_rows(kind)

    def label_sites(self, unnamed: Unnamed) -> None:
        """Give unnamed sites the labels that they have had on the days before."""
        self._rows = self._rows._replace(table=with_site_labels(self._rows.table, unnamed))

    async def rows(self, kind: Kind, query: Query) -> DayRows:
        return self._rows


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
        self._coming = deque[FileName]()
        self._ahead: Iterator[DayReadAhead | None] = iter(())

    async def names(self) -> list[FileName]:
        return list(self._versions)

    @contextlib.contextmanager
    def reading_ahead(self, names: Sequence[FileName], kind: Kind) -> Iterator[None]:
        """Use the spare cores for these days. They must be opened in order, and for that table."""
        keep_freed_memory()
        jobs = [self._versions[name] for name in names]
        workers = min(spare_cores(), len(jobs) - 1, _plain_bytes(jobs) // _BYTES_FOR_A_WORKER)
        function = partial(DayReadAhead, kind, self._sites, self._name)
        with contextlib.closing(read_ahead(function, jobs, workers)) as self._ahead:
            self._coming = deque(names if workers > 0 else ())
            yield

    async def day(self, name: FileName) -> FileDay | DayReadAhead:
        """Read one day. Raises FileRefusedError."""
        if self._coming and self._coming[0] == name:
            self._coming.popleft()
            if day := next(self._ahead, None):
                for warning in day.warnings:
                    self._on_warning(warning)
                day.label_sites(self._unnamed)
                return day
        loaded = load_day(self._versions[name], self._on_warning, self._name)
        return FileDay(loaded, self._sites, self._unnamed)


def _plain_bytes(days: Sequence[Sequence[str]]) -> int:
    """The size of the days' files, or 0 if one is not a plain file, as a pipe can be read once."""
    paths = [Path(path) for copies in days for path in copies]
    with contextlib.suppress(OSError):
        if all(path.is_file() for path in paths):
            return sum(path.stat().st_size for path in paths)
    return 0

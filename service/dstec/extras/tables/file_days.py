"""Files on disk as a source of tables."""

import asyncio
import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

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
from dstec.extras.tables.files import dstec_files, load_day, modified_at, versions_by_day
from dstec.formats.arcs.comparison import values_fingerprint
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.ionosphere.locate import located_sites
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.arc import reference_values_of, table_of
from dstec.formats.parsing.names import FileName

_THREADS = 2  # Half of the work needs the GIL, so more would only wait.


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

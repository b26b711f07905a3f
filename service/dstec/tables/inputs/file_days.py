"""Files on disk as a source of tables."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from dstec.arcs.comparison import values_fingerprint
from dstec.arcs.summary import Completion, summaries
from dstec.ionosphere.sites import SiteTable
from dstec.parsing.names import FileName
from dstec.parsing.table import table_of
from dstec.tables.column_table import (
    ArcAttributes,
    ColumnTable,
    Texts,
    Unnamed,
    arc_table,
    record_table,
)
from dstec.tables.columns import Kind
from dstec.tables.days import REJECTED, UNFINISHED, UNUSED_COPY, DayRows, OnWarning, Origin
from dstec.tables.inputs.files import LoadedDay, dstec_files, load_day, modified_at, versions_by_day
from dstec.tables.query import Query
from dstec.tables.sites import located_sites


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
        references = (
            *(table.reference_elevation, table.reference_azimuth),
            *(table.reference_ipp_lat, table.reference_ipp_lon),
        )
        return record_table(
            self._content.name,
            self.simulated,
            [ArcAttributes(arc.label, 1, site) for arc, site in zip(arcs, sites, strict=True)],
            table.arc,
            table.epoch,
            (table.stec, table.dstec, *angles, *references),
            Texts([" ".join(flags) for flags in table.flag_sets], table.flags),
            self._unnamed,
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

    async def names(self) -> list[FileName]:
        return list(self._versions)

    async def day(self, name: FileName) -> FileDay:
        """Raises FileRefusedError."""
        loaded = load_day(self._versions[name], self._on_warning, self._name)
        return FileDay(loaded, self._sites, self._unnamed)

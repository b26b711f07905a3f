"""Files on disk as a source of tables."""

from collections.abc import Sequence

from dstec.arcs.comparison import fingerprint_of
from dstec.arcs.summary import Completion, summaries
from dstec.ionosphere.sites import SiteTable
from dstec.parsing.content import Content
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
from dstec.tables.days import REJECTED, UNFINISHED, DayRows, OnWarning
from dstec.tables.inputs.files import dstec_files, load_newest, losses_in, versions_by_day
from dstec.tables.query import Query
from dstec.tables.sites import located_sites
from dstec.wording import printable


class FileDay:
    """Every arc is completed, and at revision 1."""

    def __init__(self, content: Content, sites: SiteTable, unnamed: Unnamed) -> None:
        self._content = content
        self._sites = sites
        self._unnamed = unnamed
        self.simulated = content.simulated
        self.doubt = REJECTED if content.rejections.counts else None

    @property
    def fingerprint(self) -> str:
        return fingerprint_of((arc.label, arc.digest(arc.count)) for arc in self._content.arcs)

    async def rows(self, kind: Kind, query: Query) -> DayRows:
        sheet = self._records() if kind == "record" else self._arcs()
        return DayRows(sheet, UNFINISHED if self._content.unfinished else None)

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
    """`name` stands in for a file's own. `on_warning` hears of rows that are left out."""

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
        path, content = load_newest(self._versions[name], self._on_warning, self._name)
        for loss in losses_in(content):
            self._on_warning(f"{printable(path)}: {loss}")
        return FileDay(content, self._sites, self._unnamed)

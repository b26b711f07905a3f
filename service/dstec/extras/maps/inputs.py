"""`dstec.score`, and the maps and dSTEC that it and the commands read, a day at a time."""

import warnings
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NoReturn

from dstec.base.blocking import run_blocking
from dstec.base.progress import with_progress
from dstec.base.wording import printable
from dstec.config import MIN_ELEVATION_DEG
from dstec.daemon.sources.folder import scan
from dstec.errors import DstecError, FileRefusedError, MissingDataWarning
from dstec.extras.maps import catalogue
from dstec.extras.maps.observations import ArcLabels, Model, ScoredRows, observations_in
from dstec.extras.maps.scores import (
    MapComparison,
    Tallies,
    doubts_about,
    places_of,
    tallies_of,
    with_ties,
)
from dstec.extras.tables.column_table import ColumnTable
from dstec.extras.tables.dataset.store import is_dataset
from dstec.extras.tables.days import MissingReason, Moment, OnWarning, Query, hours_in, stands_in
from dstec.extras.tables.files import Location, dstec_files, load, locations_in, matches_of
from dstec.extras.tables.scan import TableScan, is_broker, open_source
from dstec.extras.tables.writers import require
from dstec.formats.parsing.names import FileName, Provenance, mixed_producers, parse_name
from dstec.messages import Score

_EMPTY = MissingReason("there are no records to score", "take the file away, or fetch it again")

if TYPE_CHECKING:
    import pandas

_COLUMNS = {
    "map": "str",
    "series": "str",
    "start": "datetime64[us, UTC]",
    "end": "datetime64[us, UTC]",
    "fitted_rms": "float64",
    "skill": "float64",
    "tied_with_next": "boolean",
    "fitted_count": "int64",
    "count": "int64",
    "arcs": "int64",
    "bias": "float64",
    "std": "float64",
    "rms": "float64",
    "sign": "Int64",
    "simulated": "bool",
    "producer": "str",
}


class Inputs:
    """Some maps, and any source of tables.

    An input that cannot be used is told to `on_refusal`, and the work goes on. An unfinished file
    is scored as far as it goes. Both count in `refused`.
    """

    def __init__(
        self,
        query: Query,
        on_warning: OnWarning,
        on_refusal: OnWarning,
        maps: Sequence[Path],
        files: Sequence[str],
        min_elevation: float,
        sign: int,
        by_series: bool,
        config: Path | None = None,
        nats: str | None = None,
        all_maps: bool = False,
    ) -> None:
        """With `all_maps`, the maps outside the range count too."""
        self._query, self._config, self._nats = query, config, nats
        self._on_warning, self._on_refusal = on_warning, on_refusal
        self.refused = 0
        self.missing: list[str] = []  # A sentence for each kind of data that the scores lack.
        self.provenance = Provenance()
        self.tallies = Tallies()
        self.library = catalogue.MapLibrary()
        self._sources = self._without_misnamed(files) if files else None
        self.maps = self._read_maps(maps)
        in_range = [it for it in self.maps if it.span[0] < query.high_s and it.until > query.low_s]
        compared = self.maps if all_maps else in_range
        self.comparison = MapComparison(compared, min_elevation, sign, by_series)

    async def scores(self) -> list[Score]:
        """Score the maps on every day, best first. There are none if no day has a row."""
        async for labels, seen, models in self.days():
            self.tallies.merge(tallies_of(seen, models, labels.sites))
        if not (self.tallies.rows or self.tallies.left_out):
            return []
        scores = self.comparison.scores(self.tallies, self.provenance)
        return with_ties(scores, self.tallies, self.comparison)

    async def days(
        self, again: bool = False
    ) -> AsyncIterator[tuple[ArcLabels, ScoredRows, dict[str, Model]]]:
        """Read and model each day. Reading `again` keeps the memory flat, and warns of nothing."""
        if self._sources == []:  # Every file has been refused.
            return
        warn, refuse = (_ignore, _ignore) if again else (self._on_warning, self._on_refusal)
        async with open_source(self._sources or (), self._config, warn, nats=self._nats) as source:
            found = TableScan(source, self._query, refuse)
            names = await found.names()
            for sentence in mixed_producers(names):
                raise DstecError(sentence)
            products: dict[tuple[date, str], list[FileName]] = defaultdict(list)
            for name in names:
                products[name.day, name.satellite].append(name)
            activity = "Writing residuals" if again else "Scoring"
            for key in with_progress(sorted(products), activity):
                if best := await self._best_product(found, products[key]):
                    labels, seen = observations_in(*best, self.comparison.min_elevation)
                    yield labels, seen, self.comparison.models(seen, self.library.gim_of)
        if not again:
            self.refused += len(found.refused | found.incomplete.keys())
            self.missing = found.missing()

    async def _best_product(
        self, found: TableScan, names: list[FileName]
    ) -> tuple[FileName, ColumnTable] | None:
        """Choose the best product, unless only the other is whole. They hold the same passes."""
        usable: dict[FileName, ColumnTable] = {}
        for name in names:
            if day := await found.open(name):
                table = await found.rows(name, day, "record")
                if table.rows:
                    usable[name] = table
                    simulated = self.provenance.simulated or day.simulated
                    self.provenance = Provenance(simulated, name.producer)
                elif not (self._query.start or self._query.end):
                    found.incomplete.setdefault(name, _EMPTY)
        if not usable:
            return None
        hours = {name.product: hours_in(table, "record") for name, table in usable.items()}
        fuller = "NRT" if stands_in(hours.get("NRT", 0), hours.get("FIN", 0)) else "FIN"
        best = max(usable, key=lambda name: (name not in found.incomplete, name.product == fuller))
        for name in usable.keys() - {best}:
            found.incomplete.pop(name, None)
        return best, usable[best]

    def _without_misnamed(self, sources: Sequence[str]) -> list[str]:
        """Refuse each file that has no product's name, so that the others are still scored."""
        locations = [each for source in sources for each in matches_of(source)]
        if any(is_broker(each) or is_dataset(each) for each in locations):
            return locations
        named = []
        for path in dstec_files(locations):
            try:
                if parse_name(Path(path).name) or load(path):
                    named.append(path)
            except FileRefusedError as error:
                cause = "it is an IONEX map, not a dSTEC file; give each its own --gim"
                is_map = catalogue.is_named_as_map(Path(path).name)
                self._refuse(FileRefusedError(error.file, cause) if is_map else error)
        return named

    def _read_maps(self, paths: Sequence[Path]) -> list[catalogue.Map]:
        """Load the maps that are named, and those in the folders that are named."""
        named: dict[Path, bool] = {}  # Whether each was given by name, and not found in a folder.
        for path in paths:
            if not path.is_dir():
                named[path] = True
                continue
            listing = scan([str(path)])
            for place, cause in listing.errors.items():
                self._refuse(FileRefusedError(printable(place), cause))
            if not listing.unrecognised:
                self._refuse(FileRefusedError(printable(str(path)), "it holds no map"))
            for each in sorted(listing.unrecognised):
                named.setdefault(Path(each), False)
        files = []
        for path, by_name in with_progress(named.items(), "Reading maps"):
            try:
                files.append(catalogue.load_map(path)[1])
            except FileRefusedError as error:
                if by_name or not catalogue.is_unrecognised(error):
                    self._refuse(FileRefusedError(printable(str(path)), error.cause, error.line))
                else:
                    self._on_warning(f"{path}: passed over, since it is not an IONEX file")
        return catalogue.maps_of(files)

    def _refuse(self, error: DstecError) -> None:
        self.refused += 1
        self._on_refusal(str(error))


def _ignore(told_before: str) -> None:
    pass


def score(
    source: Location | Iterable[Location] | None,
    maps: Location | Iterable[Location],
    *,
    start: Moment = None,
    end: Moment = None,
    by: Literal["map", "series"] = "map",
    sign: Literal[1, -1] | None = None,
    min_elevation: float = MIN_ELEVATION_DEG,
) -> "pandas.DataFrame":
    """Rank global ionosphere maps against dSTEC, as `dstec score` does, in a pandas DataFrame.

    `source`, `start` and `end` are as in `dataframe`. `maps` are IONEX files or folders of them.
    A row is a map, ranked within its day, or with `by="series"` a series. Its columns are `rank`
    and the plain fields of a `Score`. By default the sign of dSTEC is detected.

    Missing data gives a MissingDataWarning. An input that cannot be used raises DstecError.
    """
    if by not in ("map", "series") or sign not in (None, 1, -1) or not -10 <= min_elevation < 90:
        raise ValueError('by is "map" or "series", sign 1, -1 or None, min_elevation -10 to 90')
    require("A DataFrame", "pandas", "pandas")
    import pandas

    remarks: list[str] = []
    sources = [] if source is None else locations_in(source)
    paths = [Path(each) for each in locations_in(maps)]
    method = min_elevation, sign or 0, by == "series"
    inputs = Inputs(Query(start, end), remarks.append, _fail, paths, sources, *method)
    if not (scores := run_blocking(inputs.scores()) if inputs.comparison.maps else []):
        _fail("; ".join(["there is no map, or no record, to score", *inputs.missing]))
    for remark in (*remarks, *doubts_about(scores)):
        warnings.warn(remark, stacklevel=2)
    for sentence in inputs.missing:
        warnings.warn(sentence, MissingDataWarning, stacklevel=2)
    columns = {"rank": pandas.Series(places_of(scores, by == "series"), dtype="Int64")}
    for field, dtype in _COLUMNS.items():
        columns[field] = pandas.Series([getattr(each, field) for each in scores], dtype=dtype)
    return pandas.DataFrame(columns)


def _fail(cause: str) -> NoReturn:
    raise DstecError(cause)

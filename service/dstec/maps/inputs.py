"""The files and folders given to a command, read one satellite's day at a time."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from pathlib import Path

from dstec.arcs.summary import Completion, summaries
from dstec.errors import DstecError, FileRefusedError
from dstec.ionosphere.sites import SiteTable
from dstec.maps.catalogue import Map, maps_of
from dstec.maps.ionex.reader import is_ionex
from dstec.maps.library import MapLibrary, is_unrecognised, load_map
from dstec.maps.scoring.observations import Model, Observations, observations_of
from dstec.maps.scoring.scores import MapComparison
from dstec.maps.scoring.tally import Tallies, tallies_of
from dstec.messages import Arc
from dstec.parsing.content import Content
from dstec.parsing.names import parse_name
from dstec.progress import with_progress
from dstec.sources.drop.folder import scan
from dstec.tables.inputs.files import LoadedDay, dstec_files, load_day
from dstec.wording import printable

_START_BYTES = 4096


class Inputs:
    """The maps and dSTEC files of `score` and `combine`.

    A bad file is reported and counted in `refused`, and the work goes on. So is an unfinished
    one, although its complete rows are scored.
    """

    def __init__(
        self, maps: Sequence[Path], files: Sequence[str], on_warning: Callable[[str], None]
    ) -> None:
        self._on_warning = on_warning
        self._sites = SiteTable()
        self._chosen: list[list[str]] = []
        self.refused = 0
        self.simulated = False
        self.library = MapLibrary()
        self._days = self._by_day(dstec_files(files))
        self.maps = self._read_maps(maps)

    def tally(self, comparison: MapComparison) -> Tallies:
        """Compare the maps with every day, and sum the differences."""
        total = Tallies()
        for products in with_progress(self._days, "Scoring"):
            if content := self._best_product(products):
                self.simulated |= content.simulated
                _, seen, models = self._modelled(content, comparison)
                total.merge(tallies_of(seen, models))
        return total

    def again(
        self, comparison: MapComparison
    ) -> Iterator[tuple[list[Arc], Observations, dict[str, Model]]]:
        """Read the tallied days once more, which keeps the memory flat."""
        for copies in with_progress(self._chosen, "Writing residuals"):
            yield self._modelled(load_day(copies, lambda told_before: None).content, comparison)

    def _modelled(
        self, content: Content, comparison: MapComparison
    ) -> tuple[list[Arc], Observations, dict[str, Model]]:
        completions = [Completion(arc) for arc in content.arcs]
        arcs = list(summaries(content.name, completions, self._sites))
        seen = observations_of(arcs, comparison.min_elevation)
        return arcs, seen, comparison.models(seen, self.library.gim_of)

    def _read_maps(self, paths: Sequence[Path]) -> list[Map]:
        """Load the maps that are named, and those in the folders that are named."""
        named: dict[Path, bool] = {}  # Whether each was given by name, and not found in a folder.
        for path in paths:
            if not path.is_dir():
                named[path] = True
                continue
            listing = scan([str(path)])
            for place, cause in listing.errors.items():
                self._refuse(FileRefusedError(printable(place), cause))
            if not listing.strangers:
                self._refuse(FileRefusedError(printable(str(path)), "it holds no map"))
            for each in sorted(listing.strangers):
                named.setdefault(Path(each), False)
        files = []
        for path, by_name in with_progress(named.items(), "Reading maps"):
            try:
                files.append(load_map(path)[1])
            except FileRefusedError as error:
                if by_name or not is_unrecognised(error):
                    self._refuse(FileRefusedError(printable(str(path)), error.cause, error.line))
                else:
                    self._on_warning(f"{path}: passed over, since it is not an IONEX file")
        return maps_of(files)

    def _by_day(self, paths: Sequence[str]) -> list[list[list[str]]]:
        """For each satellite's day, the copies of each product."""
        groups: dict[tuple[date, str], dict[str, list[str]]] = defaultdict(dict)
        for path in paths:
            name = parse_name(Path(path).name)
            if name is None and (day := self._load([path])):
                name = day.content.name
            if name:
                groups[name.day, name.satellite].setdefault(name.product, []).append(path)
        return [list(groups[key].values()) for key in sorted(groups)]

    def _best_product(self, products: list[list[str]]) -> Content | None:
        """Choose FIN over NRT, unless only NRT is whole. They hold the same measurements."""
        usable = []
        for copies in products:
            if not (day := self._load(copies)):
                continue
            if day.content.arcs:
                usable.append((day, copies))
            else:
                self._refuse(FileRefusedError(printable(day.path), "it has no records to score"))
        if not usable:
            return None

        def worth(content: Content) -> tuple[bool, bool]:
            return not content.unfinished, content.name.product == "FIN"

        day, copies = max(usable, key=lambda each: worth(each[0].content))
        self.refused += not day.complete
        self._chosen.append(copies)
        return day.content

    def _load(self, copies: list[str]) -> LoadedDay | None:
        try:
            return load_day(copies, self._on_warning)
        except FileRefusedError as error:
            cause = "it is an IONEX map, not a dSTEC file; give each map or folder its own --gim"
            self._refuse(FileRefusedError(error.file, cause) if _is_map(copies[0]) else error)
            return None

    def _refuse(self, error: DstecError) -> None:
        self.refused += 1
        self._on_warning(str(error))


def _is_map(path: str) -> bool:
    with contextlib.suppress(OSError), Path(path).open("rb") as file:
        return is_ionex(file.read(_START_BYTES))
    return False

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
from dstec.tables.inputs.files import dstec_files, load, losses_in
from dstec.wording import printable

_START_BYTES = 4096


class Inputs:
    """One bad file does not stop a month's work. It is told of, and counted in `refused`.

    So is an unfinished one, although its complete rows are scored.
    """

    def __init__(
        self, maps: Sequence[Path], files: Sequence[str], tell: Callable[[str], None]
    ) -> None:
        self._tell = tell
        self._sites = SiteTable()
        self._chosen: list[str] = []
        self.refused = 0
        self.simulated = False
        self.library = MapLibrary()
        self._versions = self._by_day(dstec_files(files))
        self.maps = self._read_maps(maps)

    def tally(self, comparison: MapComparison) -> Tallies:
        total = Tallies()
        for versions in with_progress(self._versions, "Scoring"):
            if content := self._best_of(versions):
                self.simulated |= content.simulated
                _, seen, models = self._modelled(content, comparison)
                total.merge(tallies_of(seen, models))
        return total

    def again(
        self, comparison: MapComparison
    ) -> Iterator[tuple[list[Arc], Observations, dict[str, Model]]]:
        """The files that were tallied. Reading them twice keeps the memory flat."""
        for path in with_progress(self._chosen, "Writing residuals"):
            yield self._modelled(load(path), comparison)

    def _modelled(
        self, content: Content, comparison: MapComparison
    ) -> tuple[list[Arc], Observations, dict[str, Model]]:
        completions = [Completion(arc) for arc in content.arcs]
        arcs = list(summaries(content.name, completions, self._sites))
        seen = observations_of(arcs, comparison.min_elevation)
        return arcs, seen, comparison.models(seen, self.library.gim_of)

    def _read_maps(self, paths: Sequence[Path]) -> list[Map]:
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
                    self._tell(f"{path}: passed over, since it is not an IONEX file")
        return maps_of(files)

    def _by_day(self, paths: Sequence[str]) -> list[list[str]]:
        groups: dict[tuple[date, str], list[str]] = defaultdict(list)
        for path in paths:
            name = parse_name(Path(path).name)
            if name is None and (content := self._load(path)):
                name = content.name
            if name:
                groups[name.day, name.satellite].append(path)
        return [groups[key] for key in sorted(groups)]

    def _best_of(self, versions: list[str]) -> Content | None:
        """Two versions of a satellite's day hold the same measurements, which must count once."""

        def worth(content: Content) -> tuple[bool, bool, float]:
            return not content.unfinished, content.name.product == "FIN", content.newest_epoch or 0

        best: tuple[str, Content] | None = None
        products = []
        for path in versions:
            if not (content := self._load(path)):
                continue
            products.append(content.name.product)
            if not content.arcs:
                self._refuse(FileRefusedError(printable(path), "it has no records to score"))
            elif best is None or worth(content) > worth(best[1]):
                best = path, content
        if best is None:
            return None
        path, content = best
        if len(set(products)) < len(products):  # NRT beside FIN is usual, and needs no word.
            self._tell(f"{path}: this satellite's day is given twice; FIN, or the newer, is scored")
        for loss in losses_in(content):
            self._tell(f"{path}: {loss}")
        self.refused += bool(content.unfinished)
        self._chosen.append(path)
        return content

    def _load(self, path: str) -> Content | None:
        try:
            return load(path)
        except FileRefusedError as error:
            cause = "it is an IONEX map, not a dSTEC file; give each map or folder its own --gim"
            self._refuse(FileRefusedError(error.file, cause) if _is_map(path) else error)
            return None

    def _refuse(self, error: DstecError) -> None:
        self.refused += 1
        self._tell(str(error))


def _is_map(path: str) -> bool:
    with contextlib.suppress(OSError), Path(path).open("rb") as file:
        return is_ionex(file.read(_START_BYTES))
    return False

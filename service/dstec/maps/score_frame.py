"""`dstec.score`."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NoReturn

from dstec.blocking import run_blocking
from dstec.config.settings import MIN_ELEVATION_DEG
from dstec.errors import DstecError, MissingDataWarning
from dstec.maps.inputs import Inputs
from dstec.maps.scoring.scores import MapComparison, doubts_about, places_of
from dstec.tables.inputs.files import Location, locations_in
from dstec.tables.query import Moment, Query
from dstec.tables.writers import require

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
    inputs = Inputs(paths, sources, Query(start, end), remarks.append, _fail)
    comparison = MapComparison(inputs.maps_in_range(), min_elevation, sign or 0, by == "series")
    if not (scores := run_blocking(inputs.scores(comparison)) if comparison.maps else []):
        _fail("; ".join(["there is no map, or no record, to score", *inputs.missing]))
    for remark in (*remarks, *doubts_about(scores)):
        warnings.warn(remark, stacklevel=2)
    for sentence in inputs.missing:
        warnings.warn(sentence, MissingDataWarning, stacklevel=2)
    columns = {"rank": pandas.Series(places_of(scores, comparison.by_series), dtype="Int64")}
    for field, dtype in _COLUMNS.items():
        columns[field] = pandas.Series([getattr(each, field) for each in scores], dtype=dtype)
    return pandas.DataFrame(columns)


def _fail(cause: str) -> NoReturn:
    raise DstecError(cause)

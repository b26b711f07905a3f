"""Each scored row's residuals, as CSV."""

import csv
import math
from collections.abc import AsyncIterable, Iterator, Sequence
from typing import TextIO

import numpy as np

from dstec.maps.scoring.observations import ArcLabels, Model, Observations
from dstec.maps.scoring.scores import Rivals, is_common
from dstec.maps.scoring.tally import coverage_of
from dstec.messages import Score
from dstec.parsing.arrays import Floats
from dstec.tables.writers import spreadsheet_text

_COLUMNS = (
    *("map", "series", "satellite", "arc", "site", "time_utc"),
    *("elevation", "azimuth", "ipp_lat", "ipp_lon", "dstec"),
    *("model", "residual", "fitted_residual"),
)


async def write_residuals(
    output: TextIO,
    files: AsyncIterable[tuple[ArcLabels, Observations, dict[str, Model]]],
    scores: Sequence[Score],
    rivals: dict[str, Rivals],
) -> None:
    """Write a CSV line for each row and each map that has a value for it."""
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(_COLUMNS)
    async for arcs, seen, models in files:
        rows, coverage = list(_rows(arcs, seen)), coverage_of(models)
        for score in scores:
            if (model := models.get(score.map)) is None:
                continue
            signed = seen.dstec * (score.sign or math.nan)
            fitted = np.full(len(rows), np.nan)
            fit = score.fits.get(seen.satellite)
            if fit and fit.scale is not None and fit.offset is not None:
                left = signed - fit.scale * model.dstec - fit.offset * model.slant
                for names, mask in coverage.items():
                    if is_common(names, rivals[score.map]):
                        fitted[mask] = left[mask]
            start = (spreadsheet_text(score.map), spreadsheet_text(score.series))
            figures = map(_cells, (model.dstec, signed - model.dstec, fitted))
            writer.writerows(
                (*start, *row, *own)
                for row, *own in zip(rows, *figures, strict=True)
                if own[0] != ""
            )


def _rows(arcs: ArcLabels, seen: Observations) -> Iterator[tuple[str, ...]]:
    """The cells that describe each row, whatever the map."""
    names = [
        tuple(map(spreadsheet_text, (seen.satellite, *each)))
        for each in zip(arcs.ids, arcs.site_names, strict=True)
    ]
    rays = seen.rows
    times = np.rint(rays.time * 1000).astype("datetime64[ms]")
    columns = (rays.elevation, rays.azimuth, rays.ipp_lat, rays.ipp_lon, seen.dstec)
    for arc, time, *values in zip(
        seen.arc.tolist(),
        np.datetime_as_string(times, timezone="UTC").tolist(),
        *map(_cells, columns),
        strict=True,
    ):
        yield (*names[arc], time, *values)


def _cells(values: Floats) -> list[str]:
    return ["" if math.isnan(each) else str(each) for each in values.round(4).tolist()]

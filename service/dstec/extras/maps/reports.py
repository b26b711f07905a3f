"""The files that `dstec score` writes: a plot of the scores, and each row's residuals as CSV."""

import csv
import math
from collections.abc import AsyncIterable, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from dstec.base.output import writing
from dstec.errors import DstecError
from dstec.extras.maps.observations import ArcLabels, Model, ScoredRows
from dstec.extras.maps.scores import (
    ELEVATION_EDGES,
    LATITUDE_EDGES,
    Rivals,
    band_labels,
    coverage_of,
    is_common,
)
from dstec.extras.tables.writers import spreadsheet_text
from dstec.formats.parsing.blocks import Floats
from dstec.formats.parsing.names import Provenance
from dstec.messages import Score, Statistics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "os^Dv"
_COLOURS = 10  # In matplotlib's cycle.
_MOST_NAMED = 24

_COLUMNS = (
    *("map", "series", "satellite", "arc", "site", "time_utc"),
    *("elevation", "azimuth", "ipp_lat", "ipp_lon", "dstec"),
    *("model", "residual", "fitted_residual"),
)


def draw_scores(scores: list[Score], path: Path) -> None:
    """Write the plot: the ranking first, then any daily figures, then the plain residuals."""
    from matplotlib.figure import Figure

    daily = any(len(score.by_day) > 1 for score in scores)
    heights = [1.2 + 0.3 * min(len(scores), _MOST_NAMED), *[3.0] * (1 + daily)]
    figure = Figure(figsize=(11, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    _draw_ranking(scores, rows[0].subplots())
    panels = list(rows[-1].subplots(1, 3, sharey=True, width_ratios=[2, 3, 3]))
    _draw_groups(scores, *panels)
    if daily:
        panels += list(rows[1].subplots(1, 2))
        _draw_days(scores, *panels[3:])
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_axisbelow(True)
        panel.grid(axis="y", alpha=0.3)
    _add_words(figure, scores)
    try:
        with writing(path) as file:
            figure.savefig(file, format=path.suffix[1:] or "png", dpi=130)
    except ValueError as error:
        raise DstecError(f"{path}: the plot cannot be written: {error}") from None


def _draw_ranking(scores: Sequence[Score], panel: "Axes") -> None:
    """Draw a bar for each fitted RMS, best first. Its colour is the map's in the other panels."""
    for index, score in enumerate(scores):
        bar = panel.barh(index, score.fitted_rms or 0)
        words = f"{score.fitted_rms:.3f}, skill {score.skill:.2f}" if score.fits else "no fit"
        if len(scores) <= _MOST_NAMED:
            panel.bar_label(
                bar, [words + ", tied with the next" * bool(score.tied_with_next)], padding=4
            )
    names = [score.map.replace("$", r"\$") for score in scores if len(scores) <= _MOST_NAMED]
    panel.set_yticks(range(len(names)), names)
    panel.invert_yaxis()
    panel.margins(x=0.45)
    panel.spines[["top", "right"]].set_visible(False)
    panel.set_xlabel("Fitted RMS (TECU), by which maps are ranked. Less is better.")


def _draw_days(scores: Sequence[Score], fitted: "Axes", skill: "Axes") -> None:
    """Plot each series' fitted RMS and skill by day."""
    known = sorted({each.day for score in scores for each in score.by_day})
    days = [known[0] + timedelta(step) for step in range((known[-1] - known[0]).days + 1)]
    for index, score in enumerate(scores):
        by_day = {each.day: each for each in score.by_day}
        marker = _MARKERS[index // _COLOURS % len(_MARKERS)]
        for panel, field in ((fitted, "fitted_rms"), (skill, "skill")):
            # A day with no score breaks the line.
            values = [_or_nan(getattr(by_day.get(day), field, None)) for day in days]
            panel.plot(values, marker=marker, markersize=4)
    ticks = range(0, len(days), math.ceil(len(days) / 5))
    for panel, label in ((fitted, "Fitted RMS (TECU)"), (skill, "Skill")):
        panel.set_xticks(ticks, [str(days[tick]) for tick in ticks])
        panel.set(xlabel="Day", ylabel=label)
    fitted.set_ylim(bottom=0)


def _draw_groups(scores: Sequence[Score], *panels: "Axes") -> None:
    """Draw the plain RMS by satellite, latitude and elevation."""
    satellites = sorted({name for score in scores for name in score.by_satellite})
    groups = (
        ("Satellite", satellites, [each.by_satellite for each in scores]),
        (
            "Pierce-point latitude (°)",
            band_labels(LATITUDE_EDGES),
            [each.by_latitude for each in scores],
        ),
        ("Elevation (°)", band_labels(ELEVATION_EDGES), [each.by_elevation for each in scores]),
    )
    width = 0.8 / len(scores)
    for index in range(len(scores)):
        shift = (index - (len(scores) - 1) / 2) * width
        for panel, (_, labels, by_map) in zip(panels, groups, strict=True):
            found = [by_map[index].get(each, Statistics(0, None, None, None)) for each in labels]
            places = [place + shift for place in range(len(labels))]
            panel.bar(places, [_or_nan(each.rms) for each in found], width)
    for panel, (title, labels, _) in zip(panels, groups, strict=True):
        panel.set_xticks(range(len(labels)), labels)
        panel.set_xlabel(title)
        panel.tick_params(axis="x", labelsize=8)
    panels[0].set_ylabel("Plain RMS (TECU)")


def _add_words(figure: "Figure", scores: Sequence[Score]) -> None:
    """Add the title, and a hint if the maps are too many to name."""
    sign = f"sign {scores[0].sign:+d}" if scores[0].sign else "sign undetermined"
    source = Provenance(scores[0].simulated, scores[0].producer).label
    figure.suptitle(f"Global ionosphere maps against {source} ({sign})")
    if len(scores) > _MOST_NAMED:
        figure.supxlabel(f"{len(scores)} maps are too many to name. Use --by series to pool them.")


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


async def write_residuals(
    output: TextIO,
    files: AsyncIterable[tuple[ArcLabels, ScoredRows, dict[str, Model]]],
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


def _rows(arcs: ArcLabels, seen: ScoredRows) -> Iterator[tuple[str, ...]]:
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

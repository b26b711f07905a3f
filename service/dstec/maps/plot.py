"""A picture of map scores, for `dstec score --plot`."""

import math
from pathlib import Path

from dstec.errors import DstecError
from dstec.maps.scoring import ELEVATION_EDGES, LATITUDE_EDGES, band_labels
from dstec.messages import Score, Statistics


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise DstecError("--plot needs matplotlib: pip install matplotlib") from None


def draw_scores(scores: list[Score], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    overall, *panels = figure.subplots(2, 2).flat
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
    for index, score in enumerate(scores):
        shift = (index - (len(scores) - 1) / 2) * width
        figures = [_or_nan(each) for each in (score.bias, score.std, score.rms)]
        label = score.map.replace("$", r"\$").lstrip("_")  # Both mean something to matplotlib.
        overall.bar([place + shift for place in range(3)], figures, width, label=label)
        for panel, (_, labels, by_map) in zip(panels, groups, strict=True):
            found = [by_map[index].get(each, Statistics(0, None, None, None)) for each in labels]
            places = [place + shift for place in range(len(labels))]
            panel.bar(places, [_or_nan(each.rms) for each in found], width)
    overall.set_xticks(range(3), ["Bias", "Standard deviation", "RMS"])
    overall.set(xlabel="All rows", ylabel="TECU")
    for panel, (title, labels, _) in zip(panels, groups, strict=True):
        panel.set_xticks(range(len(labels)), labels)
        panel.set(xlabel=title, ylabel="RMS (TECU)")
    for panel in (overall, *panels):
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_axisbelow(True)
        panel.grid(axis="y", alpha=0.3)
    sign = f"sign {scores[0].sign:+d}" if scores[0].sign else "sign undetermined"
    source = "simulated dSTEC" if scores[0].simulated else "DORIS dSTEC"
    figure.suptitle(f"Residuals of global ionosphere maps against {source} ({sign})")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    try:
        figure.savefig(path, dpi=130)
    except (OSError, ValueError) as error:
        raise DstecError(f"{path}: the plot cannot be written: {error}") from None


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value

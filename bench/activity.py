"""Calibrate activity on the real days of Jason-3, and plot it beside Kp.

    python -m bench.activity ../shared/data/jason3 docs/activity.png

It prints the figures of docs/ionosphere.md.
"""

import math
import sys
from pathlib import Path

import matplotlib.dates
import numpy as np
import pandas
from matplotlib.figure import Figure

import dstec
from dstec.extras.activity.meter import STORM, STORM_ZONE, ArcLevel, readings, zone_at
from dstec.formats.ionosphere.geometry import magnetic_latitude_deg

HOUR, DAY = 3600, 86_400
QUIET_UNTIL = "2024-05-10 15:00Z"
PERIODS = (("2019-11-30", "2019-12-20"), ("2024-05-08", "2024-05-15"))
CREDIT = (
    "Jason-3 DORIS data of CNES and the IDS, derived and screened in "
    "AlexZhang0220/DORIS-based-altimetry-VTEC. Kp by GFZ, by way of CelesTrak."
)


def unix_s(text: str) -> float:
    return pandas.Timestamp(text, tz="UTC").timestamp()


def cold_starts(arcs: pandas.DataFrame) -> list[float]:
    """The highest activity in each of many runs of three quiet days with no history."""
    levels = sorted(
        ArcLevel(
            *(it.end_utc.timestamp(), it.start_utc.timestamp(), it.satellite),
            *(it.site_lat_deg, it.site_lon_deg, it.irregularity_tecu_per_min, it.site),
        )
        for it in arcs.itertuples()
    )
    starts = [
        *np.arange(unix_s("2019-11-30"), unix_s("2019-12-17"), 5 * HOUR),
        *np.arange(unix_s("2024-05-08"), unix_s("2024-05-09 06:00"), HOUR),
    ]
    peaks = []
    for start in starts:
        end = min(start + 3 * DAY, unix_s("2024-05-10 12:00"))
        found = readings(arc for arc in levels if start < arc.end < end)
        peaks.append(max(each.activity or 0 for each in found if each.zone == STORM_ZONE))
    return peaks


def report(table: pandas.DataFrame, arcs: pandas.DataFrame) -> None:
    """Print the calibration, and the irregularity of real arcs."""
    own = table[table.zone == STORM_ZONE].set_index("time_utc")
    quiet = own.activity[own.index < QUIET_UNTIL].dropna()
    spread, storm = np.log(quiet).std(), own[own.level == "storm"]
    print(f"quiet: {len(quiet)} readings, median {quiet.median()}, peak {quiet.max()}")
    print(
        f"deviation of the logarithm {spread:.3f}; the threshold is {math.log(STORM) / spread:.1f}"
    )
    print(f"storm: {storm.index[0]} to {storm.index[-1]}, peak {storm.activity.max()}")
    print(f"longest lull {storm.index.diff().max()}; 13 May {own.activity['2024-05-13'].max()}")
    print(table[table.time_utc < QUIET_UNTIL].groupby("zone").activity.max().to_dict())
    magnetic = abs(magnetic_latitude_deg(arcs.site_lat_deg, arcs.site_lon_deg))
    polar_mix = arcs[(arcs.reference_elevation_deg > 25) | (magnetic > 55)]
    for name, some in (("all arcs", arcs), ("a polar orbit's mix", polar_mix)):
        peaks = cold_starts(some)
        print(f"{len(peaks)} cold starts with {name}: peak {max(peaks)}")
    zones = list(map(zone_at, arcs.site_lat_deg, arcs.site_lon_deg))
    bounds = (
        "2019-01-01",
        "2020-01-01",
        "2024-05-10 15:00",
        "2024-05-10 19:00",
        "2024-05-11 18:00",
    )
    periods = pandas.cut(arcs.end_utc, pandas.to_datetime(bounds, utc=True, format="mixed"))
    measures = arcs[["irregularity_tecu_per_min", "roti_tecu_per_min"]]
    print(measures.groupby([periods, zones], observed=True).median().round(2).to_string())


def plot(table: pandas.DataFrame, kp: pandas.DataFrame, output: Path) -> None:
    """Draw activity above Kp, for each period."""
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=(2, 1))
    for (first, last), (top, bottom) in zip(PERIODS, axes.T, strict=True):
        some = table[table.time_utc.between(first, last)]
        for zone, colour, width in (("equatorial", "#b0b0b0", 0.8), (STORM_ZONE, "#0b5394", 1.3)):
            rows = some[some.zone == zone]
            top.plot(rows.time_utc, rows.activity, color=colour, linewidth=width, label=zone)
        top.axhline(STORM, color="#c0392b", linestyle="--", linewidth=1, label="storm threshold")
        top.set_yscale("log")
        top.set_yticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
        top.set_title(f"{pandas.Timestamp(last):%B %Y}")
        colours = np.where(kp.kp >= 5, "#c0392b", "#7f8c8d")
        bottom.bar(kp.start, kp.kp, pandas.Timedelta(hours=3), align="edge", color=colours)
        bottom.set_xlim(pandas.Timestamp(first), pandas.Timestamp(last))
        bottom.xaxis.set_major_locator(matplotlib.dates.AutoDateLocator(minticks=4, maxticks=8))
        bottom.xaxis.set_major_formatter(matplotlib.dates.DateFormatter("%d %b"))
    axes[0, 0].set_ylabel("Activity (times the usual)")
    axes[1, 0].set_ylabel("Kp")
    axes[0, 0].legend(loc="upper left", frameon=False)
    figure.supxlabel(CREDIT, fontsize=8)
    figure.savefig(output, dpi=90)


def main(folder: Path, output: Path) -> None:
    table = dstec.dataframe(folder / "dstec", "activity")
    arcs = dstec.dataframe(folder / "dstec", "arc")
    report(table, arcs.dropna(subset=["site_lat_deg", "irregularity_tecu_per_min"]))
    kp = pandas.read_csv(folder / "kp.csv", comment="#", header=0, names=["start", "kp"])
    plot(table, kp.assign(start=pandas.to_datetime(kp.start, utc=True)), output)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

"""Calibrate activity on the real days of Jason-3, check it against maps, and plot it beside Kp.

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
from msgspec.structs import asdict

import dstec
from dstec.extras.activity.meter import (
    DEPLETION,
    SEVERE_STORM,
    STORM,
    STORM_ZONE,
    ArcLevel,
    readings,
    zone_at,
)
from dstec.extras.maps.gim import Gim, joined
from dstec.extras.maps.ionex import read_ionex
from dstec.formats.ionosphere.geometry import magnetic_latitude_deg
from dstec.formats.ionosphere.vertical import vertical_tec

RATIOS = ["tec_ratio_north", "tec_ratio_south"]
HOUR, DAY = 3600, 86_400
QUIET_UNTIL = "2024-05-10 15:00Z"
PERIODS = (("2019-11-30", "2019-12-20"), ("2024-05-08", "2024-05-15"))
CREDIT = (
    "Jason-3 DORIS data of CNES and the IDS, derived and screened in "
    "AlexZhang0220/DORIS-based-altimetry-VTEC. Maps by the IGS. Kp by GFZ, by way of CelesTrak."
)


def unix_s(text: str) -> float:
    return pandas.Timestamp(text, tz="UTC").timestamp()


def levels_of(arcs: pandas.DataFrame) -> list[ArcLevel]:
    return sorted(
        ArcLevel(
            *(it.end_utc.timestamp(), it.start_utc.timestamp(), it.satellite),
            *(it.site_lat_deg, it.site_lon_deg, it.irregularity_tecu_per_min, it.site),
            vertical_tec=it.vertical_tec,
        )
        for it in arcs.itertuples()
    )


def fitted_tec(rows: pandas.DataFrame) -> float:
    """The vertical TEC of one arc's records, or 0."""
    seconds = (rows.time_utc - rows.time_utc.iloc[0]).dt.total_seconds()
    columns = (each.to_numpy() for each in (seconds, rows.stec_tecu, rows.elevation_deg))
    return vertical_tec(*columns, lambda flag: rows["flags"].str.contains(flag).to_numpy()) or 0


def cold_starts(arcs: pandas.DataFrame) -> list[float]:
    """The highest activity in each of many runs of three quiet days with no history."""
    levels = levels_of(arcs)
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
    by_hour = quiet.groupby(quiet.index.hour).transform("mean")
    print(f"the hour explains {by_hour.var() / quiet.var():.0%} of the quiet variance")
    spans = {
        "storm": storm.activity,
        "severe": storm.activity[storm.activity >= SEVERE_STORM],
        **{name: own[name][own[name] <= DEPLETION] for name in RATIOS},
    }
    for name, values in spans.items():
        lull = pandas.Timedelta(hours=24 if name in RATIOS else 12)
        for _, part in values.groupby((values.index.diff() > lull).cumsum()):
            worst = part.idxmin() if name in RATIOS else part.idxmax()
            print(f"{name}: {part.index[0]} to {part.index[-1]}, {part[worst]} at {worst}")
    calm = own[RATIOS][(own.index < QUIET_UNTIL) | (own.index >= "2024-05-14")]
    print(calm.agg(["count", "min", "max"]).to_string())
    print(own[RATIOS].notna().groupby(own.index.year).mean().round(2).to_string())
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


def ratios_of_maps(arcs: pandas.DataFrame, gim: Gim) -> pandas.DataFrame:
    """The TEC ratios that the maps give for the same passes. Prints how single passes agree."""
    middle_s = np.array(
        [it.timestamp() for it in arcs.start_utc + (arcs.end_utc - arcs.start_utc) / 2]
    )
    lat, lon = arcs.site_lat_deg.to_numpy(), arcs.site_lon_deg.to_numpy()
    mapped = pandas.Series(gim.vtec(middle_s, lat, lon), arcs.index).where(arcs.vertical_tec > 0)
    magnetic = abs(magnetic_latitude_deg(lat, lon))
    fitted = arcs.vertical_tec[(magnetic > 25) & (magnetic <= 65)]
    error = (fitted - mapped).dropna()
    print(
        f"{len(error)} passes against the maps: correlation {fitted.corr(mapped):.2f}, "
        f"bias {error.mean():.1f} TECU, scatter {error.std():.1f}"
    )
    found = readings(levels_of(arcs.assign(vertical_tec=mapped.fillna(0))))
    found = pandas.DataFrame(map(asdict, found)).set_index("time_utc")
    return found[found.zone == STORM_ZONE][RATIOS]


def compare(table: pandas.DataFrame, mapped: pandas.DataFrame) -> None:
    """Print how the ratios of May 2024 agree with those of the maps."""
    own = table[table.zone == STORM_ZONE].set_index("time_utc")["2024":]
    for name in RATIOS:
        ours, theirs = own[name], mapped[name]["2024":]
        apart = (ours - theirs).dropna()
        print(
            f"{name}: {len(apart)} readings, correlation {ours.corr(theirs):.2f}, RMS apart "
            f"{(apart**2).mean() ** 0.5:.2f}, lowest {ours.min()} against {theirs.min()}"
        )


def plot(
    table: pandas.DataFrame, mapped: pandas.DataFrame, kp: pandas.DataFrame, output: Path
) -> None:
    """Draw activity, the TEC ratios and Kp, for each period."""
    figure = Figure(figsize=(10, 6.6), layout="constrained")
    axes = figure.subplots(3, 2, sharex="col", sharey="row", height_ratios=(2, 1.6, 1))
    limit = {"color": "#c0392b", "linewidth": 1}
    for (first, last), (top, middle, bottom) in zip(PERIODS, axes.T, strict=True):
        some = table[table.time_utc.between(first, last)]
        for zone, colour, width in (("equatorial", "#b0b0b0", 0.8), (STORM_ZONE, "#0b5394", 1.3)):
            rows = some[some.zone == zone]
            top.plot(rows.time_utc, rows.activity, color=colour, linewidth=width, label=zone)
        top.axhline(STORM, linestyle="--", label="storm", **limit)
        top.axhline(SEVERE_STORM, linestyle="-.", label="severe storm", **limit)
        top.set_yscale("log")
        top.set_yticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
        top.set_title(f"{pandas.Timestamp(last):%B %Y}")
        for name, colour in zip(RATIOS, ("#0b5394", "#d9822b"), strict=True):
            side, theirs = name.rpartition("_")[2], mapped[name][first:last]
            middle.plot(rows.time_utc, rows[name], color=colour, linewidth=1.3, label=side)
            middle.plot(theirs, ":", color=colour, linewidth=1.1, label=f"{side}, IGS maps")
        middle.axhline(DEPLETION, linestyle="--", label="depletion", **limit)
        middle.set_ylim(0, 2)
        colours = np.where(kp.kp >= 5, "#c0392b", "#7f8c8d")
        bottom.bar(kp.start, kp.kp, pandas.Timedelta(hours=3), align="edge", color=colours)
        bottom.set_xlim(pandas.Timestamp(first), pandas.Timestamp(last))
        bottom.xaxis.set_major_locator(matplotlib.dates.AutoDateLocator(minticks=4, maxticks=8))
        bottom.xaxis.set_major_formatter(matplotlib.dates.DateFormatter("%d %b"))
    labels = ("Activity (times the usual)", "TEC (times the usual)", "Kp")
    for each, label in zip(axes[:, 0], labels, strict=True):
        each.set_ylabel(label)
    axes[0, 0].legend(loc="upper left", frameon=False, ncols=2)
    axes[1, 0].legend(loc="lower left", frameon=False, ncols=3, fontsize=8)
    figure.supxlabel(CREDIT, fontsize=7.5)
    figure.savefig(output, dpi=90)


def main(folder: Path, output: Path) -> None:
    table = dstec.dataframe(folder / "dstec", "activity")
    arcs = dstec.dataframe(folder / "dstec", "arc")
    arcs = arcs.dropna(subset=["site_lat_deg", "irregularity_tecu_per_min"])
    by_arc = dstec.dataframe(folder / "dstec").groupby("arc", observed=True)
    tec = {arc: fitted_tec(rows) for arc, rows in by_arc}
    arcs = arcs.assign(vertical_tec=[tec[arc] for arc in arcs.arc])
    report(table, arcs)
    maps = [read_ionex(path.name, path.read_bytes()) for path in (folder / "maps").iterdir()]
    mapped = ratios_of_maps(arcs, joined("IGS", sorted(maps, key=lambda it: it.span), 2 * HOUR))
    compare(table, mapped)
    kp = pandas.read_csv(folder / "kp.csv", comment="#", header=0, names=["start", "kp"])
    plot(table, mapped, kp.assign(start=pandas.to_datetime(kp.start, utc=True)), output)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

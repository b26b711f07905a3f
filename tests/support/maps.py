"""IONEX files of any shape, and simulated rows to score them on."""

from datetime import UTC, datetime
from functools import cache

import numpy as np

from dstec.extras.maps.catalogue import MapLibrary, load_map, maps_of
from dstec.extras.maps.observations import observations_in
from dstec.extras.maps.scores import MapComparison, Tallies, tallies_of
from dstec.extras.simulator.day import SimulatedDay, smooth_vtec
from dstec.extras.tables.column_table import ANGLES, ArcAttributes, Texts, record_table
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.arc import arc_prefix
from dstec.formats.parsing.names import FileName, Provenance
from dstec.formats.parsing.parser import parse
from tests.support.files import OLD_DAY, name_of, put

EVERY_TWO_HOURS = range(0, 25, 2)


def midnight(day=OLD_DAY):
    return datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp()


def constant(tecu):
    return lambda time, lat, lon: tecu + 0 * lat * lon


def scaled(factor, plus=0):
    return lambda *place: factor * smooth_vtec(*place) + plus


def displaced(north=0, east=0):
    return lambda time, lat, lon: smooth_vtec(time, np.clip(lat - north, -90, 90), lon - east)


def line(text, label):
    return f"{text:<60}{label}\n"


def ionex(
    field=smooth_vtec,
    hours=EVERY_TWO_HOURS,
    day=OLD_DAY,
    lat=(87.5, -87.5, -2.5),
    lon=(-180, 180, 5),
    height=450,
    interval=None,
):
    def decimals(*values):
        return "  " + "".join(f"{each:6.1f}" for each in values)

    lats, lons = (np.arange(first, last + step / 2, step) for first, last, step in (lat, lon))
    parts = [
        line("     1.0            IONOSPHERE MAPS     MIX", "IONEX VERSION / TYPE"),
        line(f"{interval:6d}", "INTERVAL") if interval else "",
        line(f"{len(hours):6d}", "# OF MAPS IN FILE"),
        line(decimals(height, height, 0), "HGT1 / HGT2 / DHGT"),
        line(decimals(*lat), "LAT1 / LAT2 / DLAT"),
        line(decimals(*lon), "LON1 / LON2 / DLON"),
        line("", "END OF HEADER"),
    ]
    for number, hour in enumerate(hours, 1):
        time = midnight(day) + round(hour * 3600)
        epoch = "".join(f"{part:6d}" for part in datetime.fromtimestamp(time, UTC).timetuple()[:6])
        parts += [line(f"{number:6d}", "START OF TEC MAP"), line(epoch, "EPOCH OF CURRENT MAP")]
        tenths = np.nan_to_num(np.rint(10 * field(time, lats[:, None], lons[None, :])), nan=9999)
        for north, row in zip(lats, tenths.astype(int).tolist(), strict=True):
            text = "%5d" * len(row) % tuple(row)
            parts.append(line(decimals(north, *lon, height), "LAT/LON1/LON2/DLON/H"))
            parts += [text[at : at + 80] + "\n" for at in range(0, len(text), 80)]
        parts.append(line(f"{number:6d}", "END OF TEC MAP"))
    return "".join([*parts, line("", "END OF FILE")])


@cache
def day_text(satellite="H2C", day=OLD_DAY, hours=24, cut_off=10):
    source = SimulatedDay(satellite, day, sparse=True, cut_off_deg=cut_off, structure=constant(0))
    return source.text(source.rows(hours * 3600), marked=False)


@cache
def arcs_on(satellite="H2C", day=OLD_DAY, hours=24, cut_off=10):
    content = parse(name_of(day, satellite), [day_text(satellite, day, hours, cut_off).encode()])
    return list(summaries(content.name, [Completion(arc) for arc in content.arcs], SiteTable()))


def rows_on(satellite="H2C", day=OLD_DAY, hours=24):
    return observations_of(arcs_on(satellite, day, hours), 10)


def catalogue(folder, texts):
    return maps_of(load_map(put(folder, name, text))[1] for name, text in texts.items())


def scores_of(folder, texts, *days, **options):
    """By name, best first. Each of `days` is the Observations of one file."""
    comparison, library = MapComparison(catalogue(folder, texts), 10, **options), MapLibrary()
    total = Tallies()
    for seen in days or [rows_on()]:
        total.merge(tallies_of(seen, comparison.models(seen, library.gim_of)))
    return {score.map: score for score in comparison.scores(total, Provenance(simulated=True))}


def observations_of(arcs, min_elevation):
    """The rows to be scored of some arc messages, by way of a table of their records."""
    first, series = arcs[0], [arc.series for arc in arcs]
    name = FileName(first.day, first.product, first.satellite)
    own = [ArcAttributes(arc.arc.removeprefix(arc_prefix(name)), 1, arc.site) for arc in arcs]
    index = np.repeat(np.arange(len(arcs)), [arc.count for arc in arcs])
    unix_s = [arc.start.timestamp() + each for arc in arcs for each in arc.series.offset]
    values = [np.hstack([getattr(it, key) for it in series]) for key in ("stec", "dstec", *ANGLES)]
    values += [np.array([getattr(it.reference, key) for it in arcs])[index] for key in ANGLES]
    flags = Texts.of([" ".join(row) for each in series for row in each.flags])
    epoch = np.array(list(map(gpstime.from_unix_s, unix_s)), np.int64)
    table = record_table(name, True, own, index, epoch, values, flags, [])
    return observations_in(name, table, min_elevation)[1]

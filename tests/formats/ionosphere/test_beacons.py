import gzip

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

import dstec
from dstec.extras.tables.column_table import Texts, arc_table, with_site_names
from dstec.extras.tables.days import Query
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.checkpoint import SiteStats
from dstec.formats.ionosphere.sites import BEACONS, SiteTable, bundled_sites, distance_km
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.parser import parse
from dstec.messages import Alert, Site
from dstec.stream.state.alerts import AlertEntry, AlertState
from tests.daemon.alerts.world import DAY, START, World
from tests.support.files import EXAMPLE, EXAMPLE_NAME, shared

MAHE, NOWHERE = (-4.68, 55.53), (-12.0, -77.0)


def test_every_beacon_lies_at_the_site_of_its_name():
    table = SiteTable()
    assert [code for code, it in BEACONS.items() if table.name_at(it.lat, it.lon) != it.name] == []
    added = {"Mahe", "Socorro", "San Juan", "Hanga Roa", "Santa Cruz", "Gavdos", "Hofn"}
    assert {each.name for each in bundled_sites()[53:]} == added


def test_the_table_has_each_beacon_of_the_real_files_where_the_ids_puts_it():
    def degrees(cells):
        whole, minutes, seconds = cells.split()
        size = abs(int(whole)) + int(minutes) / 60 + float(seconds) / 3600
        return -size if whole.startswith("-") else size

    for path in shared("upstream/sinex/*"):
        block = gzip.decompress(path.read_bytes()).decode("latin-1").split("SITE/ID")[1]
        for line in (each for each in block.splitlines() if each[:1] == " " and each.strip()):
            beacon, lon, lat = BEACONS[line[1:5]], degrees(line[44:55]), degrees(line[56:67])
            assert distance_km(beacon.lat, beacon.lon, lat, lon) < 0.01
            assert beacon.height_m == pytest.approx(float(line[68:]), abs=1)
    (first,), (second,) = shared("upstream/rinex/cs2rx*"), shared("upstream/rinex/ja3rx24158*")
    lines = (gzip.decompress(first.read_bytes()).decode() + second.read_text()).splitlines()
    assert {each[5:9] for each in lines if "STATION REFERENCE" in each} - {*BEACONS} == {"TSTC"}


def test_every_located_arc_of_a_real_day_of_2024_has_a_name():
    arcs = dstec.dataframe(shared("jason3/dstec/**/*2024132*")[0], type="arc")
    located = arcs[arcs.site_lat_deg.notna()]
    assert (len(located) > 300, located.site_name.isna().sum()) == (True, 0)


def table_at(*places):
    content = parse(EXAMPLE_NAME, [EXAMPLE.encode()])
    (arc,) = summaries(content.name, [Completion(content.arcs[0])], SiteTable())
    arcs = [replace(arc, site=place and Site(*place)) for place in places]
    return arc_table(content.name, False, arcs, [])


def column(table, name):
    values, codes = table.texts[name]
    return [values[code] for code in codes]


def test_a_site_that_was_stored_with_no_name_gains_it_and_its_label_still_selects_it():
    table = table_at(MAHE, NOWHERE, None)
    as_stored = {"site": ["5S 56E", "12S 77W", None], "site_name": [None] * 3}
    texts = table.texts | {name: Texts(each, np.arange(3)) for name, each in as_stored.items()}
    for each in (table, with_site_names(table._replace(texts=texts))):
        assert column(each, "site") == ["Mahe", "12S 77W", None]
        assert column(each, "site_name") == ["Mahe", None, None]
    for given, found in (
        ("5S 56E", "Mahe"),
        ("5s 55e", "Mahe"),
        ("Mahé", "Mahe"),
        ("12S 77W",) * 2,
    ):
        assert column(Query(site=given).rows_of(table, "arc"), "site") == [found]


def test_an_alert_from_before_a_site_had_its_name_goes_on_and_resolves_once():
    world, last_seen = World(["H2C"]), START + 3600
    world.put(0, sightings=[SiteStats(None, *MAHE, 5, last_seen)])
    world.put(1)
    world.put(2)
    silent = Alert(
        *("beacon_silent", "5S_56E", "firing", "warning", utc(last_seen), None, "", utc(START))
    )
    state = AlertState(entries=[AlertEntry(silent, "")], unnamed_sites=[MAHE])
    world.stored, world.alerts = msgspec.json.encode(state), [silent]

    def about_beacons():
        return [(each.key, each.state) for each in world.alerts if each.kind == "beacon_silent"]

    world.look(3 * DAY)
    assert about_beacons() == [("5S_56E", "firing")]
    world.put(3, sightings=[SiteStats("Mahe", *MAHE, 1, START + 3.9 * DAY)])
    for later in (DAY, 600, 600):
        world.look(later)
    assert about_beacons() == [("5S_56E", "firing"), ("5S_56E", "resolved")]
    (site,) = world.index.sites
    assert (site.label, site.key, [each.passes for each in site.sightings["NRT"]]) == (
        "Mahe",
        "Mahe",
        [5, 1],
    )

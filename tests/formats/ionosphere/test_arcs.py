"""Sites and rates of TEC."""

import random

import pytest

from dstec.errors import FileRefusedError
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.ionosphere.sites import (
    KnownSite,
    SiteTable,
    bundled_sites,
    distance_km,
    parse_sites,
)
from dstec.formats.parsing.parser import parse
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    ROWS,
    hours,
    name_of,
    shared,
    text_of,
    with_value,
)


def arcs_of(data, name=EXAMPLE_NAME, extra=()):
    content = parse(name, [data.encode() if isinstance(data, str) else data])
    return list(
        summaries(content.name, [Completion(arc) for arc in content.arcs], SiteTable(extra))
    )


def test_the_cas_example_is_at_terre_adelie_with_its_known_rate_of_tec():
    (arc,) = arcs_of(EXAMPLE)
    assert arc.site.name == "Terre Adelie"
    assert (arc.site.lat, arc.site.lon) == pytest.approx((-66.665, 140.002), abs=0.015)
    assert (arc.rot_mean, arc.roti) == pytest.approx((-6.15, 2.45), abs=0.005)


@pytest.mark.parametrize("origin", ["simulator", "samples"])
def test_every_simulated_arc_of_twenty_rows_gets_its_true_site(origin):
    files = {name_of(OLD_DAY, satellite): hours(24, satellite) for satellite in ("CS2",)}
    if origin == "samples":
        files = {path.name: path.read_bytes() for path in shared("simulated/day/*")}
    arcs = [arc for name, data in files.items() for arc in arcs_of(data, name) if arc.count >= 20]
    assert len(arcs) > 200
    sites = bundled_sites()
    for arc in arcs:
        true = sites[int(arc.prn[1:]) - 101]
        assert arc.site.name == true.name
        assert distance_km(arc.site.lat, arc.site.lon, true.lat, true.lon) < 3


@pytest.mark.parametrize("seed", range(10))
def test_a_few_bad_rows_do_not_move_the_site(seed):
    chance, rows = random.Random(seed), list(ROWS)
    for index in chance.sample(range(len(rows)), 6):
        rows[index] = with_value(
            rows[index], chance.randrange(5, 9), f"{chance.uniform(0, 90):.2f}"
        )
    (arc,) = arcs_of(text_of(rows))
    assert (arc.site.lat, arc.site.lon) == pytest.approx((-66.665, 140.002), abs=0.05)


def test_an_arc_that_cannot_be_located_says_why():
    scattered = [with_value(row, 8, str(9 * index)) for index, row in enumerate(ROWS)]
    found = [arcs_of(text_of(rows))[0] for rows in (ROWS[:2], scattered)]
    assert [(arc.site, arc.site_problem) for arc in found] == [
        (None, "too_few_rows"),
        (None, "no_fit"),
    ]
    assert (found[0].rot_mean, found[0].roti) == (None, None)


def test_an_unknown_site_keeps_its_coordinates_until_the_user_names_it():
    moved = text_of(with_value(row, 8, f"{float(row.split()[9]) + 45:.2f}") for row in ROWS)
    site = arcs_of(moved)[0].site
    assert (site.name, round(site.lon)) == (None, -175)
    extra = parse_sites(
        "mine.csv", "My sites\nCode\tSite\tLat_deg\tLon_deg\n\nX\tFloe\t-66.7\t185\n"
    )
    assert extra == [KnownSite("Floe", -66.7, 185, 0)]
    assert arcs_of(moved, extra=extra)[0].site.name == "Floe"


def test_a_bad_site_table_is_refused_with_its_line():
    with pytest.raises(FileRefusedError, match=r"mine.csv: line 3: 'B,95,0'"):
        parse_sites("mine.csv", "name,lat,lon\nA,1,2\nB,95,0\n")


def test_no_rate_is_taken_across_a_jump_or_a_gap():
    def steady(row, index):
        tecu = -(index // 2 + 0.7 * (index % 2)) + 1e6 * (index >= 9) + 30 * (index >= 26)
        return with_value(with_value(row, 3, f"{tecu:.2f}"), 4, f"{tecu:.2f}")

    rows = [steady(row, index) for index, row in enumerate(ROWS) if not 20 <= index < 26]
    (arc,) = arcs_of(text_of(rows))
    assert (arc.rot_mean, arc.roti, arc.dstec_min, arc.dstec_max) == (-6, 0, -4, 0)


def test_the_real_resets_of_cryosat_inflate_nothing():
    (path,) = shared("real/*CS2*")
    reset = [arc for arc in arcs_of(path.read_bytes(), path.name) if "stec_jump" in arc.flags]
    assert sorted(arc.prn[1:] for arc in reset) == ["101", "102", "103", "104", "105", "106", "108"]
    assert all(arc.roti < 6 and arc.dstec_max - arc.dstec_min < 10 for arc in reset)

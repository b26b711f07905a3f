"""Against the real samples, where they lie beside the checkout."""

import gzip
import re

import numpy as np

from dstec.extras.derive.arcs import ROW, arc_starts, pass_starts
from dstec.extras.derive.network import read_sinex
from dstec.extras.tables.files import load
from dstec.formats.ionosphere.sites import BEACONS, distance_km
from dstec.formats.parsing.arc import values_of
from tests.extras.derive.made import arcs_in, contents, derive, write
from tests.support.files import shared


def test_cryosat_differs_from_the_other_reduction_by_the_antenna_term(tmp_path):
    (rinex,), (orbit,) = shared("upstream/rinex/cs2rx*"), shared("upstream/orbits/cryosat*")
    done = derive(rinex, "--orbit", orbit, "-o", tmp_path)
    assert (done.exit_code, done.stderr) == (0, "")
    (content,) = contents(tmp_path)
    assert (content.flag_counts(), content.simulated) == ({}, False)
    theirs = {
        (arc.key.prn, row[0]): row
        for arc in load(shared("real/*_CS2_*")[0]).arcs
        for row in values_of([arc])
    }
    ours = values_of(content.arcs)
    prns = np.repeat([arc.key.prn for arc in content.arcs], [arc.count for arc in content.arcs])
    other = np.array([theirs[key] for key in zip(prns, ours[:, 0], strict=True)])
    assert abs(len(ours) - sum(row[3] >= 10 for row in theirs.values())) <= 2
    assert abs(ours[:, 3] - other[:, 3]).max() < 0.06
    antenna_tecu = (0.487 + 0.154) * np.sin(np.radians(ours[:, 3])) / 2.406
    assert abs(ours[:, 1] - other[:, 1] + antenna_tecu).max() < 0.012
    # The true TEC rises as the ray gets lower, and CAS's dSTEC falls.
    assert np.median(ours[ours[:, 3] < 15, 2]) < 0


def test_jason_is_found_among_all_orbits_and_an_old_one_does_not_cover_it(tmp_path):
    (rinex,), orbits = shared("upstream/rinex/ja3rx24158*"), shared("upstream/orbits/*sp3*")
    assert "no orbit of JASON-3" in derive(rinex, "--orbit", orbits[0], "-o", tmp_path).output
    assert derive(rinex, "--orbit", orbits[0].parent, "-o", tmp_path).exit_code == 0
    assert {arc.key.prn for arc in arcs_in(tmp_path)} == {"L101"}  # The other is too low.


def test_the_orbit_of_a_twin_30_s_behind_is_refused(tmp_path):
    (rinex,), (orbit,) = shared("upstream/rinex/ja3rx24158*"), shared("upstream/orbits/*b24152*")
    late = re.sub(rb"(?m)^(\*.{19}) 0", rb"\g<1>30", gzip.decompress(orbit.read_bytes()))
    done = derive(rinex, "--orbit", write(tmp_path / "late.sp3", late), "-o", tmp_path)
    assert "misses the measured Doppler" in done.stderr
    assert not contents(tmp_path)


def test_two_phase_counters_at_rothera_cost_only_their_rows(tmp_path):
    (rinex,), (orbit,) = shared("upstream/rinex/*rothera*"), shared("upstream/orbits/*b24122*")
    done = derive(rinex, "--orbit", orbit, "-o", tmp_path)
    assert done.exit_code == 0
    assert re.fullmatch(
        "dstec: warning: 45 rows left out: .*ROBC.*fault of the receiver\n", done.stderr
    )
    arcs = [values_of([arc]) for arc in arcs_in(tmp_path)]
    assert sum(map(len, arcs)) == 211 - 45
    assert max(abs(np.diff(each[:, 1])).max(initial=0) for each in arcs) < 4.2


def test_sinex_agrees_with_the_bundled_table():
    path = shared("upstream/sinex/*")[-1]
    beacons = read_sinex("f", gzip.decompress(path.read_bytes()))
    assert len(beacons) > 50
    for code, own in beacons.items():
        assert distance_km(own.lat, own.lon, BEACONS[code].lat, BEACONS[code].lon) < 0.002
        assert own.site_number == BEACONS[code].site_number
        assert abs(own.height_m - BEACONS[code].height_m) < 1


def test_the_steps_of_the_great_storm_are_no_slips():
    arcs = load(shared("jason3/dstec/*_2024132*")[0]).arcs
    values, rows = values_of(arcs), np.zeros(sum(arc.count for arc in arcs), ROW)
    rows["beacon"] = np.repeat(np.arange(len(arcs)), [arc.count for arc in arcs])
    rows["epoch"], rows["stec"] = values[:, 0], values[:, 1]
    assert (arc_starts(rows) & ~pass_starts(rows["beacon"], rows["epoch"])).sum() <= 5

"""Simulated raw files, the command run on them, and what it wrote."""

import math
import re
from datetime import date
from functools import cache

import numpy as np
from click.testing import CliRunner
from sgp4.api import Satrec
from sgp4.exporter import export_omm
from sgp4.io import fix_checksum

from dstec.cli import main
from dstec.extras.derive.network import SATELLITES
from dstec.extras.derive.orbits import Elements
from dstec.extras.simulator.day import DAY_S, ORBITS, SimulatedDay, radians_per_s
from dstec.extras.simulator.raw import SimulatedRinex
from dstec.formats.parsing.arc import values_of
from dstec.formats.parsing.gpstime import SECOND
from dstec.formats.parsing.parser import parse

DAY = date(2024, 12, 14)
ADELIE_M = (-1940878.42127, 1628472.79905, -5833723.50178)  # The beacon ADHC, by the IDS.


def elements_text(satellite, day, ahead_deg=0):
    """Elements for the start of a day. `ahead_deg` moves the satellite along its orbit."""
    orbit, known = ORBITS[satellite], SATELLITES[satellite]
    turns = radians_per_s(orbit) * DAY_S / (2 * math.pi)
    designator = known.cospar[2:].replace("-", "")
    lines = (
        f"1 {known.catalogue}U {designator:<8} {day:%y%j}.00000000 "
        " .00000000  00000-0  00000-0 0  999",
        f"2 {known.catalogue} {orbit.inclination_deg:8.4f} {orbit.node_deg:8.4f} 0001000   0.0000 "
        f"{(orbit.phase_deg + ahead_deg) % 360:8.4f} {turns:11.8f}    1",
    )
    return "\n".join([f"{known.name} (SIMULATED)", *map(fix_checksum, lines), ""])


def omm_text(elements, **changes):
    """The same elements as OMM in CSV."""
    name, *lines = elements.splitlines()
    fields = export_omm(Satrec.twoline2rv(*lines), name) | changes
    return "".join(",".join(map(str, row)) + "\r\n" for row in (fields, fields.values()))


def track_of(elements):
    """The track that `elements_text` describes."""
    sets = Elements()
    sets.add(tuple(elements.splitlines()[1:]))
    return lambda seconds: sets.positions_km(np.rint(seconds * SECOND).astype(np.int64))


@cache
def truth(satellite="H2C", day=DAY):
    return SimulatedDay(satellite, day, track=track_of(elements_text(satellite, DAY)))


@cache
def raw(satellite="H2C", day=DAY):
    return SimulatedRinex.of(truth(satellite, day))


def sinex(code, x, y, z, domes="00000S000"):
    rows = [
        f"     1 STA{axis}   {code}  A    1 24:094:43200 m    2 {value:21.14E} 0.18002E-02"
        for axis, value in zip("XYZ", (x, y, z), strict=True)
    ]
    site = ["+SITE/ID", f" {code}  A {domes} D SOMEWHERE", "-SITE/ID"]
    return "\n".join(["%=SNX 2.02", *site, "+SOLUTION/ESTIMATE", *rows, "-SOLUTION/ESTIMATE", ""])


def renamed(text, old, code, name="NEW SITE", domes="99901S001"):
    """RINEX in which the beacon `old` has another code, name and DOMES number."""
    return re.sub(rf"(?m)^(D\d\d)  {old} .{{39}}", rf"\1  {code} {name:<30}{domes}", text)


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def derive(*arguments):
    return CliRunner().invoke(main, ["derive", *map(str, arguments)], catch_exceptions=False)


def files(folder):
    return {path.name: path.read_bytes() for path in sorted(folder.glob("????/???/*"))}


def contents(folder):
    return [parse(name, [data]) for name, data in files(folder).items()]


def arcs_in(folder):
    return [arc for content in contents(folder) for arc in content.arcs]


def true_arcs(day, until_s=86_400):
    return parse(day.name.spelt(), [day.text(day.rows(until_s)).encode()]).arcs


def assert_same_arcs(found, wanted):
    """The simulator rounds its beacons' positions, so a row at the cut-off may be missing."""
    by_start = sorted(found, key=lambda arc: (arc.key.prn, arc.start))
    wanted = sorted(wanted, key=lambda arc: (arc.key.prn, arc.start))
    assert [arc.key.prn for arc in by_start] == [arc.key.prn for arc in wanted]
    for own, true in zip(by_start, wanted, strict=True):
        got, want = values_of([own]), values_of([true])
        present = np.isin(want[:, 0], got[:, 0])
        assert (want[~present, 3] < 10.01).all()
        miss = abs((got - want[present] + 180) % 360 - 180)
        assert abs(got[:, 1] - want[present, 1]).max() < 0.011
        assert miss[:, 2].max() < 0.021 or own.key != true.key
        assert miss[:, [3, 5]].max() < 0.021
        assert (miss[:, [4, 6]] * np.cos(np.radians(got[:, [3, 5]]))).max() < 0.03
        assert abs(own.key.reference_epoch - true.key.reference_epoch) <= 7e6

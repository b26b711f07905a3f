"""Simulated raw files, the command run on them, and what it wrote."""

from datetime import date
from functools import cache

import numpy as np
from click.testing import CliRunner

from dstec.cli import main
from dstec.parsing.arc import values_of
from dstec.parsing.parser import parse
from dstec.simulator.day import SimulatedDay
from dstec.simulator.raw import SimulatedRinex, elements_text, track_of

DAY = date(2024, 12, 14)
ADELIE_M = (-1940878.42127, 1628472.79905, -5833723.50178)  # The beacon ADHC, by the IDS.


@cache
def truth(satellite="H2C", day=DAY):
    return SimulatedDay(satellite, day, track=track_of(elements_text(satellite, DAY)))


@cache
def raw(satellite="H2C", day=DAY):
    return SimulatedRinex.of(truth(satellite, day))


def sinex(code, x, y, z):
    rows = [
        f"     1 STA{axis}   {code}  A    1 24:094:43200 m    2 {value:21.14E} 0.18002E-02"
        for axis, value in zip("XYZ", (x, y, z), strict=True)
    ]
    return "\n".join(["%=SNX 2.02", "+SOLUTION/ESTIMATE", *rows, "-SOLUTION/ESTIMATE", ""])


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

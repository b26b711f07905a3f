import re

import ncompress
import numpy as np
import pytest

from dstec.errors import FileRefusedError
from dstec.extras.maps.ionex import read_ionex
from dstec.extras.simulator.day import simulated_map
from tests.support.files import EXAMPLE, OLD_DAY, packed, shared
from tests.support.maps import ionex

MIDNIGHT = 1734134400.0


def fixed_to_the_sun(time, lat, lon):
    return 30 + 0.2 * lat + 10 * np.cos(np.radians(lon + (time - MIDNIGHT) / 240))


PADDED = simulated_map(OLD_DAY, fixed_to_the_sun, 6 * 3600).decode()
TEXT = re.sub(" +\n", "\n", PADDED)
GIM = read_ionex("m", TEXT.encode())
MAP = TEXT[TEXT.index("END OF HEADER") + 14 : TEXT.index("END OF TEC MAP") + 15]


def vtec(gim, hours, lat, lon):
    return gim.vtec(*np.array([[MIDNIGHT + hours * 3600], [lat], [lon]]))[0]


def test_maps_are_turned_with_the_sun_between_epochs_and_over_the_date_line():
    time, lat, lon = (
        np.random.default_rng(1)
        .uniform([MIDNIGHT, -87, -180], [MIDNIGHT + 86_400, 87, 180], (2000, 3))
        .T
    )
    assert GIM.vtec(time, lat, lon) == pytest.approx(fixed_to_the_sun(time, lat, lon), abs=0.06)


def test_the_span_is_closed_and_never_extrapolated_and_the_poles_are_covered():
    assert np.isfinite([vtec(GIM, 0, 89.9, 180), vtec(GIM, 24, -90, -180)]).all()
    assert np.isnan([vtec(GIM, -0.001, 0, 0), vtec(GIM, 24.001, 0, 0)]).all()


def counted(text, maps):
    return re.sub(r".{60}# OF MAPS", f"{maps:<60}# OF MAPS", text)


def shifted(columns, which=lambda line: True):
    def move(line):
        return " " * columns + line if columns > 0 else re.sub(f"^ {{0,{-columns}}}", "", line)

    return "\n".join(move(line) if which(line) else line for line in TEXT.split("\n")).encode()


RMS_MAP = MAP.replace("TEC MAP", "RMS MAP")
CUT_AMONG_RMS = counted(re.sub(r"(?s)(?<=END OF TEC MAP\n)", RMS_MAP, TEXT), 4)
CUT_AMONG_RMS = RMS_MAP.join(CUT_AMONG_RMS.split(RMS_MAP)[:2]) + RMS_MAP
END = f"{'':60}END OF FILE"

FORMS = {
    **{f"every line {columns:+d}": shifted(columns) for columns in (-2, -1, 1, 2)},
    "latitude lines -2": shifted(-2, lambda line: "LAT/LON1" in line),
    "some lines +1": shifted(1, lambda line: "7" in line[:5]),
    "RMS maps in the count": counted(TEXT, 10).replace(END, RMS_MAP * 5 + END).encode(),
    "remarks among the values": TEXT.replace(
        "DLON/H\n", f"DLON/H\n{'EXPONENT':60}COMMENT\n"
    ).encode(),
    "labels padded with blanks": PADDED.encode(),
    "gzip": packed(TEXT),
    "LZW": ncompress.compress(TEXT.encode()),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "no end": TEXT.replace("END OF FILE", "").rstrip().encode(),
    "RMS maps": TEXT.replace(MAP, MAP + MAP.replace("TEC MAP", "RMS MAP")).encode(),
    "float seconds": re.sub(r"     0(?= +EPOCH)", "  0.00", TEXT).encode(),
    "hour 24": TEXT.replace("    15     0     0", "    14    24     0").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_maps(form):
    gim = read_ionex("any.name", FORMS[form])
    assert (gim.times.tolist(), gim.values.tolist()) == (GIM.times.tolist(), GIM.values.tolist())


@pytest.mark.parametrize(
    ("after", "maps_before"),
    [
        ("MAP DIMENSION\n", 5),  # The header's own line comes later, and puts it back.
        ("END OF HEADER\n", 0),
        ("START OF TEC MAP\n", 0),
        ("EPOCH OF CURRENT MAP\n", 0),
        ("DLON/H\n", 0),
        ("END OF TEC MAP\n", 1),
        ("START OF RMS MAP\n", 1),
    ],
)
def test_an_exponent_holds_from_where_it_stands(after, maps_before):
    text = FORMS["RMS maps"].decode().replace(after, f"{after}{'    -2':<60}EXPONENT\n", 1)
    ratios = read_ionex("m", text.encode()).values[:, 0, 0] / GIM.values[:, 0, 0]
    assert ratios == pytest.approx([1] * maps_before + [0.1] * (5 - maps_before))


@pytest.mark.parametrize("shift", ["", " "])
@pytest.mark.parametrize("column", [0, 7, 15])
@pytest.mark.parametrize("cell", ["*****", "  NaN", "     ", " 1x 2", "  1.5", " 9999", "123456"])
def test_a_bad_cell_is_one_missing_value(cell, column, shift):
    if shift and cell == "123456":
        cell = "-----"
    head, mark, rest = TEXT.partition("DLON/H\n")
    text = head + mark + shift + rest[: 5 * column] + cell + rest[5 * column + 5 :]
    expected = GIM.values.copy()
    expected[0, 0, column] = np.nan
    np.testing.assert_equal(read_ionex("m", text.encode()).values, expected)


@pytest.mark.parametrize("shift", ["", "  "])
def test_values_that_touch_are_told_apart(shift):
    head, mark, rest = TEXT.partition("DLON/H\n")
    gim = read_ionex("m", (head + mark + shift + "   -512345-1234" + rest[15:]).encode())
    assert gim.values[0, 0, :3] == pytest.approx([-0.5, 1234.5, -123.4])


def test_a_missing_value_spoils_only_what_depends_on_it():
    hole = ionex(lambda time, lat, lon: np.where((lat == 0) & (lon == 0), 999.9, 20))
    gim = read_ionex("m", hole.encode())
    assert (np.isnan(vtec(gim, 0, 1, 1)), vtec(gim, 0, 2.5, 1), vtec(gim, 0, 1, 6)) == (
        True,
        20,
        20,
    )


FAULTS = {
    "it is empty": b"",
    "it is not an IONEX file: it begins 'Satellite": EXAMPLE.encode(),
    "an HTML page": b"<html>",
    "ends after 1 of 5": TEXT[: TEXT.index(MAP) + len(MAP)].encode(),
    "stops before the trailer": packed(TEXT)[:-900],
    "'some words' is not a row": TEXT.replace("DLON/H\n", "DLON/H\nsome words\n", 1).encode(),
    "ends after 2 of 4": CUT_AMONG_RMS.encode(),
    "ends after 5 of 10": counted(TEXT, 10).encode(),
    "is not on the Earth": TEXT.replace("  87.5 -87.5", " 187.5 -87.5").encode(),
    "LZW": b"\x1f\x9d\x90" + b"\xff" * 50,
    "two-dimensional": TEXT.replace(f"{'     2':<60}MAP", f"{'     3':<60}MAP").encode(),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_bad_map_is_refused_with_its_cause(cause):
    with pytest.raises(FileRefusedError, match=re.escape(cause)):
        read_ionex("m", FAULTS[cause])


def test_the_four_real_files_are_read():
    gims = {path.name[:3]: read_ionex(path.name, path.read_bytes()) for path in shared("ionex/*")}
    assert {name: len(gim.times) for name, gim in gims.items()} == {
        "IGS": 13,
        "cas": 12,
        "cod": 25,
        "jpl": 13,
    }
    assert (gims["cas"].times[0] % 86_400, gims["cas"].values[0, 0, 0]) == pytest.approx(
        (3600, 10.7)
    )
    assert all(gim.values.shape[1:] == (71, 73) and gim.values.max() < 200 for gim in gims.values())


def test_a_real_file_with_lines_out_of_place_and_one_with_its_own_shell_are_read():
    paths = shared("maps/real-time/*") + shared("maps/2019-095/gpsg*")
    early, low = (read_ionex(path.name, path.read_bytes()) for path in paths)
    assert (len(early.times), early.interval_s, early.values[0, 1, 0]) == pytest.approx(
        (96, 300, 5.7)
    )
    assert (early.height_km, low.height_km, np.isnan(early.values).any()) == (450, 350, False)

"""What each parser must do with any bytes, and inputs to start from."""

import tempfile
import warnings
from functools import cache
from pathlib import Path
from unittest.mock import patch

import msgspec
import ncompress
import numpy as np
from yarl import URL

from dstec.daemon.sources.listing import NoListingError, read_listing
from dstec.errors import FileRefusedError
from dstec.extras.derive.days import Folder
from dstec.extras.derive.network import read_sinex
from dstec.extras.derive.orbits import Orbits
from dstec.extras.derive.rinex import read_rinex
from dstec.extras.derive.stec import Recipe, derive_rows
from dstec.extras.maps.ionex import read_ionex
from dstec.extras.simulator.raw import sp3_text
from dstec.extras.tables.files import records_in
from dstec.formats.arcs.transition import Arrival, Policy, Transition
from dstec.formats.checkpoint import Checkpoint, FileStatus
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.gpstime import midnight
from dstec.formats.parsing.parser import parse
from dstec.messages import decode
from dstec.stream.bus.subjects import inbound
from dstec.stream.state.subjects import subject_of
from tests.extras.derive import made
from tests.extras.derive.made import elements_text, omm_text
from tests.support.files import EXAMPLE_NAME, HEAD, ROWS, packed, text_of
from tests.support.mutations import no_line_is_usual
from tests.support.outcome import outcome_of

POLICY = Policy(SiteTable(), complete_all=True)
DIRECTORY = URL("http://127.0.0.1/a/2025/265/")
warnings.simplefilter("error", RuntimeWarning)


def parsed(chunks):
    try:
        return parse(EXAMPLE_NAME, chunks)
    except FileRefusedError:
        return None


def dstec_file(data):
    content = parsed([data])
    split = parsed([data[: len(data) // 3], data[len(data) // 3 :]])
    assert (content and records_in(content)) == (split and records_in(split))
    with patch("dstec.formats.parsing.blocks.read_usual_lines", no_line_is_usual):
        careful = parsed([data])
    assert (content and outcome_of(content)) == (careful and outcome_of(careful))
    if content:
        checkpoint = Checkpoint(FileStatus(content.name, 1))
        for batch in Transition(content, checkpoint, Arrival("", None, 0), POLICY).batches():
            for message in (message for run in batch.runs for message in run):
                inbound(subject_of(message))
                assert decode(msgspec.json.encode(message)) == message


def dstec_seeds():
    short = text_of(ROWS[:4])
    forms = [short, text_of(ROWS[:15], HEAD[-1:]), text_of(ROWS[:2], []), short.replace("\t", ",")]
    return [*(form.encode() for form in forms), packed(short) * 2, short.encode("utf-16")]


def listing(data):
    try:
        found = read_listing(data.decode(errors="replace"), DIRECTORY, DIRECTORY)
    except NoListingError:
        return
    for url in found.files.values():
        assert (url.host, url.port, url.parent.path.rstrip("/")) == ("127.0.0.1", 80, "/a/2025/265")


def listing_seeds():
    starts = ("", "./", "/a/2025/265/", str(DIRECTORY), "//u:p@[::1]:80/%2e%2e/&amp;?x#")
    return [f'<a href="{start}{EXAMPLE_NAME}">x</a>'.encode() for start in starts]


def ionex(data):
    try:
        gim = read_ionex("m", data)
    except FileRefusedError:
        return
    gim.vtec(np.linspace(*gim.span, 5), np.linspace(-90, 90, 5), np.linspace(-180, 180, 5))


def ionex_seeds():
    lines = [
        ("     1.0", "IONEX VERSION / TYPE"),
        ("    10.0 -10.0 -20.0", "LAT1 / LAT2 / DLAT"),
        ("  -180.0 180.0 180.0", "LON1 / LON2 / DLON"),
        ("     2", "# OF MAPS IN FILE"),
        ("", "END OF HEADER"),
    ]
    for hour in (0, 2):
        lines += [("     1", "START OF TEC MAP"), ("    -1", "EXPONENT")]
        lines.append((f"  2025     9    22     {hour}     0     0", "EPOCH OF CURRENT MAP"))
        for lat in (10, -10):
            lines += [(f"  {lat:6.1f}-180.0", "LAT/LON1/LON2/DLON/H"), ("   10 9999   30", "")]
        lines.append(("     1", "END OF TEC MAP"))
    text = "".join(f"{values:<60}{label}\n" for values, label in lines).encode()
    assert len(read_ionex("seed", text).times) == 2
    return [text, packed(text), ncompress.compress(text)]


def rinex(data):
    """Whatever rows it gives must make a day that has no flag."""
    try:
        part = derive_rows("r", read_rinex("r", data), recipe())
    except FileRefusedError:
        return
    with tempfile.TemporaryDirectory() as folder:
        Folder(Path(folder), "NRT").add([part])
        for content in made.contents(Path(folder)):
            assert (content.flag_counts(), content.rejections.counts) == ({}, {})


@cache
def recipe():
    orbits = Orbits()
    orbits.add("e", elements_text("H2C", made.DAY).encode())
    return Recipe(orbits)


def rinex_seeds():
    text = made.raw().text(0, 45)
    event = f">{4:33d}  1\n{'D01  TLSB TOULOUSE':<60}STATION REFERENCE\n"
    texts = [text, text.replace("\n>", f"\n{event}>", 2)]
    return [*(each.encode() for each in texts), packed(text), ncompress.compress(text.encode())]


def orbit(data):
    orbits = Orbits()
    try:
        orbits.add("o", data)
    except FileRefusedError:
        return
    epochs = midnight(made.DAY) + np.arange(-3700, -3000, 100) * 10**6
    for each in (*orbits.tracks.values(), *orbits.elements.values()):
        assert each.positions_km(epochs).shape == (len(epochs), 3)


def orbit_seeds():
    sp3 = sp3_text(made.truth().track, made.DAY).splitlines()[:24]
    elements = elements_text("H2C", made.DAY)
    return [each.encode() for each in ("\n".join([*sp3, "EOF"]), elements * 2, omm_text(elements))]


def sinex(data):
    try:
        beacons = read_sinex("s", data)
    except FileRefusedError:
        return
    assert all(abs(each.lat) <= 90 and abs(each.lon) <= 180 for each in beacons.values())


def sinex_seeds():
    return [made.sinex("ADHC", *made.ADELIE_M).encode()]


TARGETS = {
    "dstec": (dstec_file, dstec_seeds),
    "listing": (listing, listing_seeds),
    "ionex": (ionex, ionex_seeds),
    "rinex": (rinex, rinex_seeds),
    "orbit": (orbit, orbit_seeds),
    "sinex": (sinex, sinex_seeds),
}

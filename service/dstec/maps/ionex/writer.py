"""A combined map as an IONEX 1.0 file."""

import re
from collections.abc import Iterator
from datetime import datetime

import ncompress
import numpy as np
from msgspec.structs import replace
from zlib_ng import zlib_ng

from dstec.maps.combination import Combined
from dstec.maps.ionex.gim import Axis, Gim, Layers
from dstec.maps.ionex.reader import MISSING, PER_LINE, WIDTH
from dstec.parsing.gpstime import utc
from dstec.parsing.names import CAS, Provenance
from dstec.version import __version__


def ionex_bytes(combined: Combined, made: datetime, simulated: bool, producer: str = CAS) -> bytes:
    """Write a map, packed as its name says: gzip for .gz, LZW for .Z, and otherwise plain."""
    combined = _in_rtklib_order(combined)
    source = Provenance(simulated, producer).label
    pieces = (text.encode("ascii") for text in _text(combined, made, source))
    name = combined.gim.name.lower()
    if name.endswith(".gz"):
        packer = zlib_ng.compressobj(4, wbits=31)
        return b"".join([*map(packer.compress, pieces), packer.flush()])
    plain = b"".join(pieces)
    return bytes(ncompress.compress(plain)) if name.endswith(".z") else plain


def _in_rtklib_order(combined: Combined) -> Combined:
    """Reverse each axis that runs towards 0 at its end.

    RTKLIB takes an axis's direction from the sign of its last value, and not from its step. It
    reads nothing from latitudes of 80 to 20, or from longitudes of -120 to -60.
    """

    def ordered(axis: Axis) -> tuple[Axis, slice]:
        if round(axis.last, 1) * axis.step < 0:
            return Axis(axis.last, -axis.step, axis.count), slice(None, None, -1)
        return axis, slice(None)

    (lat, rows), (lon, columns) = ordered(combined.gim.lat), ordered(combined.gim.lon)
    gim = replace(combined.gim, lat=lat, lon=lon, values=combined.gim.values[:, rows, columns])
    return replace(combined, gim=gim, spread=combined.spread[:, rows, columns])


def _text(combined: Combined, made: datetime, source: str) -> Iterator[str]:
    """The file in pieces: the header, the TEC maps, and then the RMS maps."""
    gim = combined.gim
    yield from _header(combined, made, source)
    for kind, layers in (("TEC", gim.values), ("RMS", combined.spread)):
        for number, (time, layer) in enumerate(zip(gim.times, layers, strict=True), 1):
            yield (
                _line(f"{number:6d}", f"START OF {kind} MAP")
                + _line(_epoch(time), "EPOCH OF CURRENT MAP")
                + "".join(_rows(gim, layer))
                + _line(f"{number:6d}", f"END OF {kind} MAP")
            )
    yield _line("", "END OF FILE")


def _header(combined: Combined, made: datetime, source: str) -> Iterator[str]:
    """The header's lines, with each series' weight as a comment."""
    gim = combined.gim
    lat, lon, height = gim.lat, gim.lon, gim.height_km
    program = f"doris-dstec {__version__}"[:20]
    yield _line(f"{1.0:8.1f}{'':12}{'IONOSPHERE MAPS':20}MIX", "IONEX VERSION / TYPE")
    yield _line(f"{program:20}{'':20}{made:%d-%b-%y %H:%M}".upper(), "PGM / RUN BY / DATE")
    yield _line(f"Maps combined by their fit to {source}.", "DESCRIPTION")
    yield _line("RMS maps are the weighted spread of the inputs.", "DESCRIPTION")
    yield _line(_epoch(gim.times[0]), "EPOCH OF FIRST MAP")
    yield _line(_epoch(gim.times[-1]), "EPOCH OF LAST MAP")
    yield _line(f"{round(gim.interval_s):6d}", "INTERVAL")
    yield _line(f"{len(gim.times):6d}", "# OF MAPS IN FILE")
    yield _line("  COSZ", "MAPPING FUNCTION")
    yield _line(f"{0:8.1f}", "ELEVATION CUTOFF")  # The format's value for "unknown".
    yield _line("Combined TEC maps", "OBSERVABLES USED")
    yield _line(f"{6371:8.1f}", "BASE RADIUS")
    yield _line(f"{2:6d}", "MAP DIMENSION")
    yield _line(_decimals(height, height, 0), "HGT1 / HGT2 / DHGT")
    yield _line(_decimals(lat.first, lat.last, lat.step), "LAT1 / LAT2 / DLAT")
    yield _line(_decimals(lon.first, lon.last, lon.step), "LON1 / LON2 / DLON")
    yield _line(f"{-1:6d}", "EXPONENT")
    yield _line(f"Values are in 0.1 TECU, and {MISSING} where there is none.", "COMMENT")
    for series, weight in combined.weights.items():
        # With no blank in it, a name cannot pass for a label in another program's reader.
        plain = re.sub(r"[^!-~]", "_", series)[-44:]
        yield _line(f"WEIGHT {weight:.6f} {plain}", "COMMENT")
    yield _line("", "END OF HEADER")


def _rows(gim: Gim, layer: Layers) -> Iterator[str]:
    """One epoch's lines, latitude by latitude, in tenths of a TECU."""
    tenths = np.clip(np.rint(layer * 10), -MISSING, MISSING - 1)
    numbers = np.where(np.isnan(layer), MISSING, tenths).astype(int).tolist()
    lon, cell = gim.lon, f"%{WIDTH}d"
    form = "".join(
        cell * min(PER_LINE, lon.count - done) + "\n" for done in range(0, lon.count, PER_LINE)
    )
    for lat, row in zip(gim.lat.points(), numbers, strict=True):
        place = _decimals(lat, lon.first, lon.last, lon.step, gim.height_km)
        yield _line(place, "LAT/LON1/LON2/DLON/H") + form % tuple(row)


def _line(text: str, label: str) -> str:
    return f"{text:60}{label:20}\n"


def _decimals(*values: float) -> str:
    return "  " + "".join(f"{each:z6.1f}" for each in values)


def _epoch(unix_s: float) -> str:
    return "".join(f"{part:6d}" for part in utc(unix_s).timetuple()[:6])

"""The satellites whose DORIS measurements are published as RINEX."""

from msgspec import Struct

from dstec.parsing.names import SATELLITE_NAMES


class Satellite(Struct, frozen=True):
    """One satellite, under each of the names that files give it."""

    code: str  # As in the names of dSTEC and RINEX files.
    cospar: str
    catalogue: int  # NORAD's number.
    sat_id: int  # For the column SAT_ID. Only that of H2C is known to be CAS's.
    # Between the antenna's two phase centres. The default is a guess from the three that are
    # known, and each centimetre of error is worth 0.004 TECU.
    antenna_m: float = 0.16

    @property
    def name(self) -> str:
        """As in the headers of RINEX and dSTEC files."""
        return SATELLITE_NAMES[self.code].upper()


FLYING = (
    Satellite("CS2", "2010-013A", 36508, 339, 0.154),
    Satellite("SRL", "2013-009A", 39086, 340, 0.158),
    Satellite("JA3", "2016-002A", 41240, 341, 0.168),
    Satellite("S3A", "2016-011A", 41335, 342),
    Satellite("S3B", "2018-039A", 43437, 343),
    Satellite("H2C", "2020-066A", 46469, 345),
    Satellite("S6A", "2020-086A", 46984, 346),
    Satellite("H2D", "2021-043A", 48621, 347),
    Satellite("SWO", "2022-173A", 54754, 348),
)
_RETIRED = (
    Satellite("JA2", "2008-032A", 33105, 337),
    Satellite("H2A", "2011-043A", 37781, 338),
)
SATELLITES = {each.code: each for each in (*FLYING, *_RETIRED)}


def find_satellite(cospar: str, name: str) -> Satellite | None:
    """The satellite with this COSPAR number, or else with this name."""
    known = SATELLITES.values()
    found = [each for each in known if each.cospar == cospar.upper()]
    found += [each for each in known if each.name == name.upper()]
    return next(iter(found), None)

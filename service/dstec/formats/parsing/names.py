"""File names, which give a file's producer, product, day and satellite, and its provenance."""

import re
from calendar import isleap
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, timedelta
from functools import cache
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dstec.base.wording import counted
from dstec.errors import DstecError
from dstec.formats.parsing import gpstime

PRODUCTS = ("NRT", "FIN")
CAS, DERIVED = "CAS", "DRV"  # The producers. The second is `dstec derive`.
PRODUCER_KEY = "Producer"  # Of the header line by which a derived file is known under any name.
# How a name may begin, the likeliest first. Other CAS directories have gone from CAS0 to CAS1.
PREFIXES = ((CAS, 0), (CAS, 1), (DERIVED, 0))
NAME_FORM = "CAS0OPS{NRT|FIN}_{yyyy}{ddd}0000_DRs_{SAT}_ION.DSTEC.gz"
SATELLITE_NAMES = {
    "CS2": "CryoSat-2",
    "H2A": "HY-2A",
    "H2C": "HY-2C",
    "H2D": "HY-2D",
    "JA2": "Jason-2",
    "JA3": "Jason-3",
    "S3A": "Sentinel-3A",
    "S3B": "Sentinel-3B",
    "S6A": "Sentinel-6A",
    "S6B": "Sentinel-6B",
    "SRL": "SARAL",
    "SWO": "SWOT",
}

_FILES_LISTED = 5
_NAME = re.compile(
    r"(CAS|DRV)\dOPS(NRT|FIN)_(\d{4})(\d{3})\d{4}_DRS_([A-Z0-9]{3})_ION.*?[._]DSTEC",
    re.I | re.ASCII,
)
# What a copy, or a browser's second download, adds to a name.
_COPY = r"(?: ?\(\d+\)|(?: -)? copy(?: \d+)?)*"
_FINISHED = re.compile(rf"{_COPY}(?:\.(?:gz|gzip|txt|[ct]sv|z|zip|bz2|xz|zst|\d+){_COPY})*", re.I)

_WHOSE = {CAS: "CAS's data", DERIVED: "derived data (DRV0)"}


class FileName(Struct, frozen=True, order=True, omit_defaults=True):
    """One daily file. `CAS0` and `CAS1` name the same one."""

    day: date
    product: str
    satellite: str
    producer: str = CAS

    @property
    def key(self) -> str:
        """The file's part of a subject. A stream holds one producer, so that is left out."""
        return f"{self.product}.{self.satellite}.{self.day:%Y%j}"

    @property
    def start_unix_s(self) -> float:
        return gpstime.to_unix_s(gpstime.midnight(self.day))

    @property
    def end_unix_s(self) -> float:
        return gpstime.to_unix_s(gpstime.midnight(self.day) + gpstime.DAY)

    def spelt(self, generation: int = 0) -> str:
        """The file's name as its producer writes it."""
        return (
            f"{self.producer}{generation}OPS{self.product}_{self.day:%Y%j}0000"
            f"_DRs_{self.satellite}_ION.DSTEC.gz"
        )


@cache  # A count of the stream meets every day of its history, for every feed.
def day_in_key(text: str) -> date:
    """The date that a file's key, or an arc's id, spells as year and day of the year."""
    return datetime.strptime(text, "%Y%j").date()


def listed(names: Sequence[FileName]) -> str:
    """The first few files by product, satellite and day, and how many more there are."""
    shown = ", ".join(f"{it.product} {it.satellite} {it.day}" for it in names[:_FILES_LISTED])
    more = len(names) - _FILES_LISTED
    return shown + (f" and {counted(more, 'more file')}" if more > 0 else "")


def best_products(names: Iterable[FileName]) -> list[FileName]:
    """The best product of each satellite's day, in order: FIN where there is one, else NRT."""
    every = sorted(names)
    held = set(every)
    return [it for it in every if it.product == "FIN" or replace(it, product="FIN") not in held]


def parse_name(name: str) -> FileName | None:
    """The product, day and satellite in a file's name, or None if it has none."""
    match = _NAME.search(name)
    if not match:
        return None
    year, day = int(match[3]), int(match[4])
    if not (1980 <= year <= 2200 and 1 <= day <= 365 + isleap(year)):
        return None
    producer, product, satellite = map(str.upper, match.group(1, 2, 5))
    return FileName(date(year, 1, 1) + timedelta(day - 1), product, satellite, producer)


def as_marked(name: FileName, header: Mapping[str, str]) -> FileName:
    """The name, with the producer corrected if the file's header says that it is derived."""
    derived = header.get(PRODUCER_KEY, "").startswith(DERIVED)
    return replace(name, producer=DERIVED) if derived else name


def is_temporary(name: str) -> bool:
    """Whether this is a hidden file, or a product's name with an ending like .part or .md5."""
    if name.startswith((".", "~", "#")):
        return True
    match = _NAME.search(name)
    if not match:
        return name.lower().endswith((".tmp", ".part", ".crdownload", "~"))
    staged = name.lower().startswith(("tmp", "temp"))
    return staged or not _FINISHED.fullmatch(name, match.end())


def day_folder(day: date) -> str:
    return f"{day:%Y/%j}"


class Provenance(NamedTuple):
    """The kind of data that a file, a stream or a dataset holds. Two kinds are kept apart."""

    simulated: bool = False
    producer: str = CAS

    @property
    def label(self) -> str:
        """A few words for a title or a header."""
        return f"{'simulated ' * self.simulated}{'derived ' * (self.producer != CAS)}DORIS dSTEC"

    def refuse_other(self, offered: "Provenance", holder: str, cure: str) -> None:
        """Raise DstecError unless `holder`, which has this kind of data, may take `offered`."""
        if offered.simulated != self.simulated:
            held, rule = "simulated data" if self.simulated else "real data", "real and simulated"
        elif offered.producer != self.producer:
            held = f"{_WHOSE[self.producer]}, so {_WHOSE[offered.producer]} is refused"
            rule = "two producers'"
        else:
            return
        raise DstecError(f"{holder} holds {held}, and {rule} data never mix: {cure}")


def mixed_producers(names: Iterable[FileName]) -> list[str]:
    """A sentence if these files are not all of one producer."""
    sentence = (
        "there are files of two producers, CAS and DRV (derived), which may hold the same passes: "
        "give one producer's at a time, or compare the two with `dstec compare`"
    )
    return [sentence] if len({name.producer for name in names}) > 1 else []

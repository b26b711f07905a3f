"""Which series a map belongs to, told from its name. A series is one product, day after day."""

import re
from datetime import UTC, date, datetime

COMBINED = "combined"

# CAS1OPSRTS_20262210000_01D_05M_GIM.INX, or with a stream's _S_ after the first field.
_LONG = re.compile(
    r"([A-Z0-9]{9,10})(?:_[RSU])?_(\d{11}_\d\d[A-Z])_(\d\d[A-Z])_([A-Z]{3})\.(?:INX|ION)",
    re.I | re.ASCII,
)
# codg0080.20i, where an hour and minutes may stand for the last 0.
_SHORT = re.compile(r"([a-z0-9]{4})\d{3}[a-x0-9](?:\d\d)?\.\d\di(?![a-z])", re.I | re.ASCII)
_ENDINGS = re.compile(r"(?:\.(?:gz|z|inx|ionex|ion|txt))+$", re.I)
_DATE = re.compile(
    r"(?:\d{4}-\d\d-\d\d|\d{4}[-_]\d{3}(?!\d)|\d{6,})(?:[T_-]\d\d(?::?\d\d){0,2}Z?)?"
)


def igs_series(name: str) -> str | None:
    """None unless this is a long or a short IGS name."""
    if long := _LONG.match(name):
        content = long[4].upper()
        return long[1].upper() + ("" if content == "GIM" else f"_{content}")
    short = _SHORT.match(name)
    return short[1].lower() if short else None


def series_of(name: str, single_epoch: bool = False) -> str:
    """Any other name loses its date. A single-epoch file's loses every number."""
    if series := igs_series(name):
        return series
    stem = _ENDINGS.sub("", name)
    bare = re.sub(r"\d+", "", stem) if single_epoch else _DATE.sub("", stem)
    return re.sub(r"([-_. ])[-_. ]+", r"\1", bare).strip("-_. ") or "unnamed"


def period_and_sampling(name: str) -> tuple[str, str] | None:
    """Of a long name, such as ("20262210000_01D", "05M")."""
    long = _LONG.match(name)
    return (long[2].upper(), long[3].upper()) if long else None


def is_named_as_map(name: str) -> bool:
    return bool(igs_series(name) or re.search(r"\.(inx|ionex|\d\di)(\.gz|\.z)?$", name, re.I))


def day_of(span: tuple[float, float]) -> date:
    """The UTC day that a map belongs to: that of the middle of its span."""
    return datetime.fromtimestamp(sum(span) / 2, UTC).date()

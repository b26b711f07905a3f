"""The column line: which token of a row holds which value."""

import re
from collections.abc import Sequence

from msgspec import Struct

from dstec.errors import ContentError
from dstec.wording import excerpt

COLUMNS = (
    "Date", "PRN", "SAT_ID", "STEC", "dSTEC", "Sat_Ele", "Sat_Azim", "Ipp_Lat", "Ipp_Lon",
    "Sat_Ele_M", "Sat_Azim_M", "Ipp_Lat_M", "Ipp_Lon_M", "Max_Epoch",
)  # fmt: skip
_DATES = ("Date", "Max_Epoch")  # Each takes two tokens: a day and a time.

_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])")
_OTHER_SCALE = re.compile(r"(?:date|epoch)\s*[(\[]\s*(UTC?|TAI|BDT|GMT)\s*[)\]]", re.I)


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


_KNOWN = {_folded(name): name for name in COLUMNS}


class Layout(Struct, frozen=True):
    """The columns of one file, in its order. Unknown ones are kept as they are spelt."""

    names: tuple[str, ...]
    separator: str | None = None  # A comma or a semicolon; None for white space.

    def widths(self) -> list[int]:
        return [2 if name in _DATES else 1 for name in self.names]

    def positions(self) -> list[int]:
        """Where the 16 tokens of a standard row stand in a row of this file."""
        widths = self.widths()
        return [
            sum(widths[:column]) + part
            for column in map(self.names.index, COLUMNS)
            for part in range(widths[column])
        ]


def separator_of(line: str) -> str | None:
    return next((mark for mark in ";," if line.count(mark) >= 4), None)


def column_names(line: str) -> list[str]:
    """The names on a line, without units. The known ones get their standard spelling."""
    line = _UNIT.sub("", line.lstrip("#% "))
    # A table saved with its index has a first column with no name.
    names = [""] if line[:1] == separator_of(line) else []
    for cell in line.split(separator_of(line) or "\t"):
        cell = cell.strip(" \t\"'")
        words = cell.split()
        if _folded(cell) not in _KNOWN and any(_folded(word) in _KNOWN for word in words):
            names += words
        elif cell:
            names.append(cell)
    return [_KNOWN.get(_folded(name), name) for name in names]


def count_known(names: Sequence[str]) -> int:
    return sum(name in COLUMNS for name in names)


def check_time_scale(line: str, number: int) -> None:
    if match := _OTHER_SCALE.search(line):
        raise ContentError(
            f"the column {excerpt(match[0])} is not in GPS time, as dSTEC epochs must be", number
        )


def layout_of(names: Sequence[str], separator: str | None, number: int) -> Layout:
    if missing := [name for name in COLUMNS if name not in names]:
        raise ContentError(f"the column line lacks {', '.join(missing)}", number)
    if twice := [name for name in COLUMNS if names.count(name) > 1]:
        raise ContentError(f"the column line names {twice[0]} twice; keep one", number)
    return Layout(tuple(names), separator)

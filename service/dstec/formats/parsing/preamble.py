"""Reading all that stands above the first row: title, header, delimiter and column line."""

import re
from collections.abc import Sequence

from msgspec import Struct

from dstec.base.wording import excerpt
from dstec.errors import ContentError

COLUMNS = (
    "Date", "PRN", "SAT_ID", "STEC", "dSTEC", "Sat_Ele", "Sat_Azim", "Ipp_Lat", "Ipp_Lon",
    "Sat_Ele_M", "Sat_Azim_M", "Ipp_Lat_M", "Ipp_Lon_M", "Max_Epoch",
)  # fmt: skip
COLUMN_LINE = (
    "Date(GPST) PRN SAT_ID STEC[TECU] dSTEC[TECU] Sat_Ele Sat_Azim Ipp_Lat Ipp_Lon "
    "Sat_Ele_M Sat_Azim_M Ipp_Lat_M Ipp_Lon_M Max_Epoch"
).replace(" ", "\t")
_DATES = ("Date", "Max_Epoch")  # Each takes two tokens: a day and a time.

_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])")
_OTHER_SCALE = re.compile(r"(?:date|epoch)\s*[(\[]\s*(UTC?|TAI|BDT|GMT)\s*[)\]]", re.I)

_MAX_CHARACTERS = 2**16
_DELIMITER = re.compile(r"[-=_*#~\s,;\"]+")
_ROW = re.compile(r"\d[/.-]\d+[/.-]\d+[\sT,;]+\d\d?:\d\d")
_PRN = re.compile(r"\b[Ll]\d{2,3}\b")
_OTHER_PRODUCTS = (
    (re.compile(r"<(!doctype html|html|head|body|title|h1)\b", re.I), "an HTML page"),
    (re.compile(r"\A\s*<\?xml"), "an XML document"),
    (re.compile(r"\A\s*\{\s*\""), "a JSON document"),
    (re.compile("IONEX VERSION"), "an IONEX ionosphere map"),
    (re.compile("RINEX VERSION"), "a RINEX file"),
    (re.compile(r"\A%=(BIA|SNX|TRO)"), "a SINEX file"),
    (re.compile(r"\A#[a-d][PV]\d{4}"), "an SP3 orbit file"),
    (re.compile("[\0-\x08]"), "binary data"),
)
_HINTS = {
    "an HTML page": ", probably a server's error page",
    "binary data": ", perhaps gzip whose first bytes are damaged",
}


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
    """Refuse a column line that gives a time scale other than GPS time."""
    if match := _OTHER_SCALE.search(line):
        raise ContentError(
            f"the column {excerpt(match[0])} is not in GPS time, as dSTEC epochs must be", number
        )


def layout_of(names: Sequence[str], separator: str | None, number: int) -> Layout:
    """The layout that a column line gives. Raises ContentError if a column is absent or twice."""
    if missing := [name for name in COLUMNS if name not in names]:
        raise ContentError(f"the column line lacks {', '.join(missing)}", number)
    if twice := [name for name in COLUMNS if names.count(name) > 1]:
        raise ContentError(f"the column line names {twice[0]} twice; keep one", number)
    return Layout(tuple(names), separator)


def other_product(text: str) -> str | None:
    """What a text is, if it is plainly no dSTEC file."""
    return next((what for pattern, what in _OTHER_PRODUCTS if pattern.search(text)), None)


def what_it_is(first_line: str) -> str:
    """What a file of the wrong kind is, or else how it begins."""
    what = other_product(first_line)
    return f"it is {what}" if what else f"it begins {excerpt(first_line)}"


def refuse_other_product(line: str, number: int) -> None:
    if what := other_product(line):
        hint = _HINTS.get(what, "")
        raise ContentError(f"it is not a dSTEC file: it is {what}{hint}", number, "other_format")


def is_filler(line: str) -> bool:
    """Whether a line is blank, a delimiter, a comment or DOS's end-of-file mark."""
    line = line.strip("\ufeff\x1a \t")
    return not line or line[0] == "#" or _is_delimiter(line)


def _is_delimiter(line: str) -> bool:
    overflowed_row = "*" in line and len(line.split()) > 1
    return bool(_DELIMITER.fullmatch(line)) and not overflowed_row


class Preamble:
    """Collects the header and the column names, line by line, until the body begins."""

    def __init__(self) -> None:
        self.header: dict[str, str] = {}
        self.first_line: str | None = None
        self._names: list[str] = []
        self._separator: str | None = None
        self._column_line = 0
        self._characters = 0

    def take(self, line: str, number: int) -> bool:
        """Take one line. False if it is the first of the body."""
        self._characters += len(line) + 1
        if self._characters > _MAX_CHARACTERS:
            raise ContentError(
                "it is not a dSTEC file: no row in its first 64 KiB", number, "other_format"
            )
        line = line.strip()
        if not line:
            return True
        self.first_line = self.first_line or line
        if self._names and any(character.isdigit() for character in line[:2]):
            return False
        if _ROW.search(line) and (self._names or (_PRN.search(line) and line[0].isdigit())):
            self._separator = self._separator or separator_of(line)
            return False
        if self._take_names(line, number) or _is_delimiter(line):
            return True
        if count_known(self._names) >= len(COLUMNS):
            return False
        refuse_other_product(line, number)
        key, colon, value = line.lstrip('#" ').partition(":")
        if colon:
            self.header[" ".join(key.split())] = " ".join(value.strip('",;\t ').split())
        return True

    def _take_names(self, line: str, number: int) -> bool:
        """Take a line as the column line or its wrapped rest. False if it is neither."""
        names = column_names(line)
        known = count_known(names)
        # A title may well say "dSTEC". A column line, or its wrapped rest, says little else.
        if ":" in line or known < (1 if self._names else max(2, min(4, len(names) // 2 + 1))):
            return False
        check_time_scale(line, number)
        if set(self._names) <= set(names):
            self._names, self._column_line = [], number  # It replaces a title, or repeats.
        self._names += names
        self._separator = separator_of(line) or self._separator
        return True

    def layout(self) -> Layout:
        """The columns named so far, or the standard ones where the file names none."""
        if not self._names:
            return Layout(COLUMNS, self._separator)
        return layout_of(self._names, self._separator, self._column_line)

    def check_without_rows(self) -> None:
        """Refuse a whole file that ends here, unless it is a dSTEC file with no rows yet."""
        if self.first_line is None:
            raise ContentError("it is empty", code="empty")
        if not self._names:
            raise ContentError(
                "it is not a dSTEC file: it has no column line and no rows, "
                f"and begins {excerpt(self.first_line)}",
                code="other_format",
            )
        self.layout()

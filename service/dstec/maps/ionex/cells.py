"""An IONEX map's values: whole numbers, each five characters wide, and 16 to a line."""

import math
import re

import numpy as np

from dstec.ionosphere.geometry import Floats

MISSING = 9999
WIDTH = 5
PER_LINE = 16

_GOOD = re.compile(r" *[-+]?\d+", re.ASCII)
_SHIFTS = (0, 1, -1, 2, -2)


def regular_values(lines: list[str], unit: float) -> Floats | None:
    """Many lines at once, which is ten times as quick. None unless every cell is in order."""
    lines = [line.rstrip() for line in lines]
    if any(len(line) % WIDTH for line in lines):
        return None
    cells = np.frombuffer("".join(lines).encode("ascii", "replace"), np.uint8).reshape(-1, WIDTH)
    digit, blank, minus = (cells >= 48) & (cells <= 57), cells == 32, cells == 45
    digit_follows = blank[:, :-1] | digit[:, 1:]
    if not ((digit | blank | minus).all() and digit_follows.all() and digit[:, -1].all()):
        return None
    numbers = np.zeros(len(cells))
    for column in ((cells - 48) * digit).T:
        numbers = numbers * 10 + column
    numbers[np.flatnonzero(minus) // WIDTH] *= -1
    return np.where(numbers == MISSING, np.nan, numbers * unit)


def values_in(line: str, wanted: int, unit: float) -> list[float] | None:
    """`wanted` is how many values the row still lacks. None if this is no line of values.

    A cell that is not a number, such as Fortran's *****, is one missing value.
    """
    count, words = min(wanted, PER_LINE), line.split()
    if len(words) == count:
        try:
            return [
                number * unit if -MISSING <= number <= 99_999 and number != MISSING else math.nan
                for number in map(int, words)
            ]
        except ValueError:
            cells = words
    elif len(line) >= count * WIDTH - 2 and len(line.rstrip()) <= count * WIDTH + 2:
        cells = _by_position(line, count)
    elif all(len(word) <= WIDTH and _GOOD.fullmatch(word) for word in words):
        cells = words  # The writer breaks its lines elsewhere. The row's length is checked.
    else:
        return None
    return [_value(cell) * unit for cell in cells]


def _by_position(line: str, count: int) -> list[str]:
    """For cells that touch or are blank. The line may be a column or two out of place."""

    def cut(text: str) -> list[str]:
        return [text[at : at + WIDTH].ljust(WIDTH) for at in range(0, count * WIDTH, WIDTH)]

    def doubt(cells: list[str]) -> int:
        return sum(not _GOOD.fullmatch(cell) for cell in cells)

    text = line.rstrip()
    readings = [
        cut(" " * -shift + text[max(0, shift) :])
        for shift in _SHIFTS
        if not text[: max(0, shift)].strip() and len(text) - shift <= count * WIDTH
    ]
    # Or one cell has overflowed, and pushed the rest along.
    if (extra := len(text) - count * WIDTH) > 0:
        readings += [
            cut(text[:at] + "*" * WIDTH + text[at + WIDTH + extra :])
            for at in range(0, count * WIDTH, WIDTH)
            if " " not in text[at : at + WIDTH + extra]
        ]
    best = min(readings, key=doubt, default=[""] * count)
    # A number that stops short of its cell's edge shows that no reading lines up.
    return [""] * count if any(re.search(r"\d ", cell) for cell in best) else best


def _value(cell: str) -> float:
    sound = len(cell) <= WIDTH and _GOOD.fullmatch(cell) and int(cell) != MISSING
    return int(cell) if sound else math.nan

"""A run of whole lines to rows of numbers: the usual lines as columns, and the rest one by one.

The columnar path only ever accepts. What it is unsure of goes to the RowReader, which alone
rejects, so both give the same result.
"""

from collections import defaultdict
from collections.abc import Generator
from itertools import pairwise

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from dstec.messages import Reference
from dstec.parsing import fields
from dstec.parsing.arrays import Floats, Mask
from dstec.parsing.fields import RowError
from dstec.parsing.rows import ISO_T, OBSERVED, WIDTH, ArcKey, Rejection, Rejections, RowReader
from dstec.parsing.tokens import Tokens

_LINES_A_STEP = 200
_LOWEST, _HIGHEST = np.array([fields.RANGES[name] for name in OBSERVED]).T[..., None]


class Piece(Struct, eq=False):
    """Rows of one block that share an arc and its reference values, in the file's order."""

    key: ArcKey
    reference: Reference
    values: Floats  # Row by WIDTH.
    lines: NDArray[np.uint32]


class Block(Struct):
    """What a run of whole lines holds. It is never changed, so later versions can share it."""

    lines: int
    pieces: list[Piece] = []
    rejections: Rejections = field(default_factory=Rejections)
    epochs: tuple[float, float] | None = None  # Of its first and last rows.
    in_time_order: bool = True


def read_block(reader: RowReader, text: str, first_line: int) -> Generator[None, None, Block]:
    """It yields every few milliseconds."""
    # What the RowReader does to a line before it splits it.
    plain = ISO_T.sub(" ", text) if "T" in text else text
    if separator := reader.layout.separator:
        plain = plain.replace(separator, " ")
    tokens = Tokens(plain.encode(), reader.token_count)
    pieces = yield from read_usual_lines(reader, tokens, first_line)
    rejections = Rejections()
    if sum(len(piece.lines) for piece in pieces) < tokens.line_count:
        odd = dict(enumerate(text.split("\n"), first_line))
        for piece in pieces:
            for number in piece.lines.tolist():
                del odd[number]
        pieces += yield from _read_odd_lines(reader, odd, rejections)
    if not pieces:
        return Block(tokens.line_count, [], rejections)
    pieces.sort(key=lambda piece: piece.lines.item(0))
    by_line = np.concatenate([piece.lines for piece in pieces]).argsort(kind="stable")
    epochs = np.concatenate([piece.values[:, 0] for piece in pieces])[by_line]
    ends, in_time_order = (epochs.item(0), epochs.item(-1)), (epochs[1:] >= epochs[:-1]).all()
    return Block(tokens.line_count, pieces, rejections, ends, bool(in_time_order))


def read_usual_lines(
    reader: RowReader, tokens: Tokens, first_line: int
) -> Generator[None, None, list[Piece]]:
    if not len(tokens.lines):
        return []
    day, time, *_ = positions = reader.positions
    times, timely = tokens.times_of_day(time)
    observed, sound = _observed(tokens, positions[4:10])
    # An arc's rows repeat their day, beacon and reference, so these are read once for them all.
    repeated = _spans([day, *positions[2:4], *positions[10:]])
    rows, starts = tokens.grouped((timely & sound).nonzero()[0], repeated)
    values = np.empty((len(rows), WIDTH))
    values[:, 0], values[:, 1:] = times[rows], observed.take(rows, axis=1).T
    lines = (tokens.lines[rows] + first_line).astype(np.uint32)
    groups = zip(
        tokens.of_lines(rows[starts]),
        pairwise([*starts.tolist(), len(rows)]),
        np.minimum.reduceat(values[:, 0], starts).tolist(),
        np.maximum.reduceat(values[:, 0], starts).tolist(),
        strict=True,
    )
    pieces, midnights = [], np.zeros(len(starts))
    for done, (cells, (start, end), earliest, latest) in enumerate(groups, 1):
        if done % _LINES_A_STEP == 0:
            yield
        try:
            midnight = fields.day_epoch("Date", cells[day])
            key, reference = reader.arc_of(cells)
        except RowError:
            continue
        if reader.earliest <= midnight + earliest and midnight + latest <= reader.latest:
            midnights[done - 1] = midnight
            pieces.append(Piece(key, reference, values[start:end], lines[start:end]))
    values[:, 0] += midnights.repeat(np.diff(starts, append=len(rows)))
    return pieces


def _observed(tokens: Tokens, positions: list[int]) -> tuple[Floats, Mask]:
    """As `fields.number` gives them, and the lines in which all are sound."""
    values, trusted = tokens.numbers(positions)
    sound = (trusted & (values >= _LOWEST) & (values <= _HIGHEST)).all(axis=0)
    azimuth, lon = values[OBSERVED.index("Sat_Azim")], values[OBSERVED.index("Ipp_Lon")]
    for column, turned, turn in ((azimuth, azimuth < 0, 360), (lon, lon > 180, -360)):
        if turned.any():
            column[turned] = (column[turned] + turn).round(9)
    return values, sound


def _spans(positions: list[int]) -> list[tuple[int, int]]:
    """The first and last of each run of neighbours."""
    firsts = sorted(each for each in positions if each - 1 not in positions)
    lasts = sorted(each for each in positions if each + 1 not in positions)
    return list(zip(firsts, lasts, strict=True))


def _read_odd_lines(
    reader: RowReader, lines: dict[int, str], rejections: Rejections
) -> Generator[None, None, list[Piece]]:
    found = defaultdict[tuple[ArcKey, Reference], dict[int, list[float]]](dict)
    for done, (number, line) in enumerate(lines.items(), 1):
        if done % _LINES_A_STEP == 0:
            yield
        try:
            if row := reader.read(line, number):
                found[row.key, row.reference][number] = row.values
        except RowError as error:
            rejections.add(Rejection(number, error.reason, error.cause))
    return [
        Piece(*arc, np.array(list(rows.values())), np.array(list(rows), np.uint32))
        for arc, rows in found.items()
    ]

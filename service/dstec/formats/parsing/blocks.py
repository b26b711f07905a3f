"""Reading a block of whole lines into rows of numbers: usual lines as columns, the rest singly.

The columnar path only ever accepts. What it is unsure of goes to the RowReader, which alone
rejects, so both give the same result.
"""

from collections import defaultdict
from collections.abc import Generator
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from dstec.formats.parsing.gpstime import SECOND
from dstec.formats.parsing.rows import (
    ISO_T,
    OBSERVED,
    RANGES,
    WIDTH,
    ArcKey,
    Rejection,
    Rejections,
    RowError,
    RowReader,
    parse_day_epoch,
)
from dstec.messages import Reference

_LINES_A_STEP = 200
_LOWEST, _HIGHEST = np.array([RANGES[name] for name in OBSERVED]).T[..., None]

# The types of numpy columns, here and wherever rows go on to.
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Words = NDArray[Any]  # Of uint64, which numpy's stubs lose in arithmetic with a Python int.

_LONGEST_LINE = 512
_LEAD = 24  # Spaces before the text, so that a look back from its first token stays inside.
_POWERS_OF_TEN = 10 ** np.arange(9)
_EVERY_BYTE = 0x0101010101010101
_ZEROS = int.from_bytes(b"00000000")
_MIDNIGHT = int.from_bytes(b"00:00:00")
_COLONS = 0x0000FF0000FF0000
_HASH_WEIGHTS = 0x9E3779B97F4A7C15 ** np.arange(1, _LONGEST_LINE, dtype=np.uint64)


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


class Tokens:
    """The tokens of many lines at once: those that are plain ASCII and have `per_line` tokens.

    Nothing here rejects anything. Each value comes with a mask of where it can be trusted.
    Eight characters are worked on as one 64-bit word, with the last of them in its lowest byte.
    """

    def __init__(self, text: bytes, per_line: int) -> None:
        self._buffer = b"".join([b" " * _LEAD, text, b"\n", b" " * _LONGEST_LINE])
        self._bytes = characters = np.frombuffer(self._buffer, np.uint8)
        self._words = np.frombuffer(self._buffer, ">u8", len(characters) // 8).astype(np.uint64)
        # A pass over the bytes costs less than a fresh array for its result, so two serve for all.
        blank, marks = characters <= ord(" "), characters == ord("\n")
        self.line_count = int(np.count_nonzero(marks))
        np.not_equal(blank[1:], blank[:-1], out=marks[1:])
        (edges,) = marks.nonzero()
        # As a rule each line ends with its last token, and there is no need to search.
        counts = np.full(self.line_count, 2 * per_line)
        line_ends = edges[2 * per_line - 1 :: 2 * per_line].copy()
        if len(edges) != counts.sum() or (characters.take(line_ends) != ord("\n")).any():
            (line_ends,) = (characters == ord("\n")).nonzero()
            counts = _steps(edges.searchsorted(line_ends, side="right"))
        plain = (counts == 2 * per_line) & (_steps(line_ends) <= _LONGEST_LINE)
        odd = np.less(characters.view(np.int8), ord(" "), out=blank)  # Signed: all above ASCII too.
        odd ^= np.equal(characters, ord("\t"), out=marks)
        odd[line_ends] = False
        if b'"' in text:
            odd |= characters == ord('"')
        if odd.any():
            plain[line_ends.searchsorted(odd.nonzero()[0])] = False
        (self.lines,) = plain.nonzero()  # Counted from 0.
        if len(self.lines) < len(plain):
            edges = edges[plain.repeat(counts)]
        # Token by line. An end is the position after the last character.
        self._starts, self._ends = edges.reshape(-1, per_line, 2).T

    def of_lines(self, indices: Integers) -> list[list[str]]:
        """The tokens of some lines, as text. `indices` count the plain lines."""
        spans = zip(
            self._starts[0, indices].tolist(), self._ends[-1, indices].tolist(), strict=True
        )
        return [self._buffer[start:end].decode().split() for start, end in spans]

    def numbers(self, tokens: list[int]) -> tuple[Floats, Mask]:
        """Parse numbers, token by line. It trusts those like -12.34, of up to 15 digits.

        At most 7 may be decimals.
        Digits and power of ten are both exact as floats, so their quotient is what float() gives.
        """
        starts, ends = self._starts[tokens].ravel(), self._ends[tokens].ravel()
        negative = self._bytes.take(starts) == ord("-")
        words = self._words_before(ends) ^ _ZEROS
        others = _non_digits(words)
        last_other = others & -others
        point = (words & last_other * 0xFF == last_other * (ord(".") ^ ord("0"))) & (others != 0)
        others ^= last_other * point
        decimals, number = last_other - 1, (others & -others) - 1  # Masks of those bytes.
        words &= number
        digits = _value((words & decimals) | (words >> 8 & ~decimals))
        length = _byte_count(number)
        wanted = ends - starts - negative
        (longer,) = ((length == 8) & (wanted > 8)).nonzero()
        more, more_length = self._digits_before(ends[longer] - 8)
        digits[longer] += more * np.where(point[longer], 10**7, 10**8)
        length[longer] += more_length
        digits *= 1 - 2 * negative.view(np.int8)
        values = digits / _POWERS_OF_TEN.take(_byte_count(decimals) * point)
        trusted = (length == wanted) & (length > point)
        return values.reshape(len(tokens), -1), trusted.reshape(len(tokens), -1)

    def times_of_day(self, token: int) -> tuple[Integers, Mask]:
        """Microseconds since midnight. Trusted is hh:mm:ss, with up to six decimals."""
        whole_ends, ends = self._starts[token] + 8, self._ends[token]
        words = self._words_before(whole_ends) ^ _MIDNIGHT
        pairs = (words + (words >> 8) * 10).view(np.int64)
        hours, minutes, seconds = pairs >> 48 & 0xFF, pairs >> 24 & 0xFF, pairs & 0xFF
        trusted = (_non_digits(words) | (words & _COLONS)) == 0
        trusted &= (hours < 24) & (minutes < 60) & (seconds < 60)
        fraction, decimals = self._digits_before(ends)
        point = self._bytes.take(whole_ends) == ord(".")
        trusted &= (ends == whole_ends) | (point & (ends - decimals == whole_ends + 1))
        trusted &= decimals <= 6
        fraction *= _POWERS_OF_TEN.take(6 - decimals) * point
        return ((hours * 60 + minutes) * 60 + seconds) * SECOND + fraction, trusted

    def grouped(self, lines: Integers, spans: list[tuple[int, int]]) -> tuple[Integers, Integers]:
        """`lines` in groups, and where each group starts. A group keeps its order.

        Its lines have the same text in each span, which runs from one token to another.
        """
        parts = []
        for first, last in spans:
            starts = self._starts[first]
            lengths = self._ends[last] - starts
            width = (int(lengths.max()) + 7) // 8 * 8
            windows = np.ndarray(len(self._buffer) - width, f"V{width}", self._buffer, strides=(1,))
            words = windows[starts].view(np.uint64).reshape(len(starts), -1)
            words &= _length_masks(width).take(lengths, axis=0)
            parts.append(words)
        texts = np.concatenate(parts, axis=1)
        # The hash only brings like lines together. A clash would cut a group in two, no more.
        hashes = texts @ _HASH_WEIGHTS[: texts.shape[1]]
        lines = lines[hashes[lines].argsort(kind="stable")]
        texts = texts.take(lines, axis=0)
        differs = np.zeros(len(lines), np.bool_)
        differs[:1] = True
        differs[np.flatnonzero(texts[1:] != texts[:-1]) // texts.shape[1] + 1] = True
        return lines, differs.nonzero()[0]

    def _digits_before(self, ends: Integers) -> tuple[Integers, NDArray[np.int8]]:
        """The value and the length of the run of up to 8 digits that ends at each position."""
        words = self._words_before(ends) ^ _ZEROS
        others = _non_digits(words)
        run = (others & -others) - 1
        return _value(words & run), _byte_count(run)

    def _words_before(self, ends: Integers) -> Words:
        """Pieced together from two aligned words, which is twice as quick as one unaligned read."""
        index, shift = ends >> 3, (ends << 3).view(np.uint64)
        shift &= 63
        words: Words = self._words.take(index)
        words >>= 64 - shift
        index -= 1
        words |= np.left_shift(self._words.take(index), shift, out=shift)
        return words


def read_block(reader: RowReader, text: str, first_line: int) -> Generator[None, None, Block]:
    """Parse whole lines into a block. It yields every few milliseconds."""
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
    """Parse the lines that are plainly sound as columns, and group them into pieces."""
    if not len(tokens.lines):
        return []
    day, time, *_ = positions = reader.positions
    times, timely = tokens.times_of_day(time)
    observed, sound = _observed(tokens, positions[4:10])
    # An arc's rows repeat their day, beacon and reference, so these are read once for them all.
    repeated = _spans([day, *positions[2:4], *positions[10:]])
    rows, starts = tokens.grouped((timely & sound).nonzero()[0], repeated)
    values = np.empty((len(rows), WIDTH), order="F")  # Nearly all later work is on columns.
    values[:, 0] = times.take(rows)
    observed.take(rows, axis=1, out=values.T[1:], mode="clip")  # That mode needs no buffer.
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
            midnight = parse_day_epoch("Date", cells[day])
            key, reference = reader.arc_of(cells)
        except RowError:
            continue
        if reader.earliest <= midnight + earliest and midnight + latest <= reader.latest:
            midnights[done - 1] = midnight
            pieces.append(Piece(key, reference, values[start:end], lines[start:end]))
    values[:, 0] += midnights.repeat(np.diff(starts, append=len(rows)))
    return pieces


def _observed(tokens: Tokens, positions: list[int]) -> tuple[Floats, Mask]:
    """Each line's six values as `parse_number` gives them, and the lines where all are sound."""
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
    """Parse the other lines one by one, and note why any is rejected."""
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


def _steps(values: Integers) -> Integers:
    """The differences between neighbours, the first taken from 0."""
    steps = values.copy()
    steps[1:] -= values[:-1]
    return steps


def _non_digits(words: Words) -> Words:
    """1 in each byte that is over 9. No byte may be over 127."""
    found: Words = (words + (0x80 - 10) * _EVERY_BYTE) >> 7 & _EVERY_BYTE
    return found


def _byte_count(masks: Words) -> NDArray[np.int8]:
    counts: NDArray[np.int8] = np.bitwise_count(masks).view(np.int8) >> 3
    return counts


def _value(digits: Words) -> Integers:
    """The number that eight digits spell, one in each byte: by pairs, by fours, then whole."""
    higher = np.empty_like(digits)
    for bits, mask, ten in (
        (8, 0x00FF00FF00FF00FF, 10),
        (16, 0xFFFF0000FFFF, 100),
        (32, 2**32 - 1, 10_000),
    ):
        np.right_shift(digits, bits, out=higher)
        higher &= mask
        higher *= 2**bits - ten
        digits -= higher
    return digits.view(np.int64)


@lru_cache(8)
def _length_masks(width: int) -> Words:
    """Row n keeps the first n of `width` bytes."""
    return (np.tri(width + 1, width, -1, np.uint8) * 0xFF).view(np.uint64)

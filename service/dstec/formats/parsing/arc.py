"""The rows of arcs: sorted, each once and checked, as digests, records and numpy columns."""

import copy
import hashlib
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cached_property, partial
from itertools import groupby, repeat
from typing import NamedTuple

import msgspec
import numpy as np

from dstec.errors import ContentError
from dstec.formats.parsing import checks, gpstime
from dstec.formats.parsing.blocks import Floats, Integers, Mask, Piece
from dstec.formats.parsing.names import FileName
from dstec.formats.parsing.rows import WIDTH, ArcKey, Rejection, Rejections
from dstec.messages import Record, Reference

MAX_ARC_ROWS = 5000

ReferenceRun = tuple[float, float, float, float, int]  # Four angles, and the rows that repeat them.


def arc_prefix(name: FileName) -> str:
    """What the ids of all arcs of one file begin with."""
    return name.key.replace(".", "_") + "_"


def label_of(key: ArcKey) -> str:
    """The part of an arc's id that follows the file's."""
    reference = gpstime.to_gpst(key.reference_epoch).isoformat(timespec="microseconds")
    reference = reference[:-4].replace("-", "").replace(":", "") + reference[-4:].rstrip("0")
    return f"{key.prn}_{key.sat_id}_{reference}"


def key_of(label: str) -> ArcKey:
    prn, sat_id, reference = label.split("_")
    return ArcKey(prn, int(sat_id), gpstime.from_gpst(datetime.fromisoformat(reference)))


def too_many_rows(piece: Piece) -> ContentError:
    """The error for an arc that is over the limit."""
    return ContentError(
        f"an arc of {piece.key.prn} has more than {MAX_ARC_ROWS:,} rows, which is the limit",
        int(piece.lines[-1]),
    )


def digest_of_rows(
    values: Floats, references: list[ReferenceRun], flags: Iterable[tuple[int, tuple[str, ...]]]
) -> str:
    """Hash an arc's values and flags. `flags` has only the rows that have any.

    Checkpoints store the result, so it can never change. That is why it leaves out `cut_off`,
    which follows from the values.
    """
    hashed = [(row, kept) for row, own in flags if (kept := _without_cut_off(own))]
    digest = hashlib.sha256(np.ascontiguousarray(values).tobytes())
    digest.update(msgspec.msgpack.encode((references, sorted(hashed))))
    return digest.hexdigest()[:16]


def _without_cut_off(flags: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(flag for flag in flags if flag != checks.CUT_OFF)


def checked_arcs(piece_lists: Sequence[list[Piece]]) -> list["ArcRows"]:
    """Make an arc of each list of pieces that share a key, then sort and check its rows."""
    arcs = [ArcRows(pieces) for pieces in piece_lists]
    rows = values_of(arcs)
    arc_of_row = np.arange(len(arcs)).repeat([arc.count for arc in arcs])
    disorder = (rows[1:, 0] <= rows[:-1, 0]) & (arc_of_row[1:] == arc_of_row[:-1])
    if disorder.any():
        for index in set(arc_of_row[1:][disorder].tolist()):
            arcs[index]._sort()
        rows = values_of(arcs)
    counts, epochs = [arc.count for arc in arcs], [arc.key.reference_epoch for arc in arcs]
    findings = checks.check_arcs(rows, reference_values_of(arcs), counts, epochs)
    first = 0
    for arc, found in zip(arcs, findings, strict=True):
        if arc.count > MAX_ARC_ROWS:
            raise too_many_rows(arc.pieces[-1])
        arc.start, arc.end = rows.item(first, 0), rows.item(first + arc.count - 1, 0)
        first += arc.count
        arc._note(found)
    return arcs


def values_of(arcs: Sequence["ArcRows"]) -> Floats:
    """The rows of these arcs, one arc after another, with a column for each of seven values."""
    parts = [part for arc in arcs for part in arc._parts()]
    values = np.empty((sum(map(len, parts)), WIDTH), order="F")
    return np.concatenate(parts, out=values) if parts else values


def reference_values_of(arcs: Sequence["ArcRows"]) -> Floats:
    """For the rows of `values_of`, their reference's four angles."""
    runs = [run for arc in arcs for run in arc._reference_runs(arc.count)]
    table = np.array(runs).reshape(-1, 5)
    return table.T[:4].repeat(table[:, 4].astype(np.int64), axis=1).T


class ArcRows:
    """One arc's rows. It keeps the parser's pieces and no copy, as a day stays in memory.

    `checked_arcs` makes them.
    """

    start: float
    end: float
    row_flags: checks.Flags
    gaps: list[tuple[float, float]]
    own_flags: tuple[str, ...]

    def __init__(self, pieces: list[Piece]) -> None:
        self.pieces = pieces
        self.key, self.reference = pieces[0].key, pieces[0].reference
        self.label = label_of(self.key)
        self.count = sum([len(piece.lines) for piece in pieces])
        self.duplicates = 0
        self.rejections: Rejections | None = None
        self._order: Integers | None = None
        self._one_reference = all(piece.reference == self.reference for piece in pieces)
        self._digest: str | None = None

    @cached_property
    def spans(self) -> list[tuple[float, float]]:
        """The stretches between its gaps, in Unix seconds."""
        edges = [self.start, *(edge for gap in self.gaps for edge in gap), self.end]
        seconds = [round(gpstime.to_unix_s(edge), 3) for edge in edges]
        return list(zip(seconds[::2], seconds[1::2], strict=True))

    def values(self) -> Floats:
        """Its rows: epoch, STEC, dSTEC, elevation, azimuth, latitude and longitude."""
        return np.concatenate(self._parts())

    def references(self) -> list[Reference]:
        """The reference values that each row gives. In a sound file they are all the same."""
        if self._one_reference:
            return [self.reference] * self.count
        found = [each for piece in self.pieces for each in [piece.reference] * len(piece.lines)]
        return found if self._order is None else [found[i] for i in self._order.tolist()]

    def last_epoch_until(self, epoch: float) -> float | None:
        if self.end <= epoch:
            return self.end
        return self.values().item(self._count_until(epoch) - 1, 0) if self.start <= epoch else None

    def flagged_after(self, epoch: float, flag: str) -> "ArcRows":
        """A copy in which each later row has one flag more."""
        flagged = copy.copy(self)
        flagged.row_flags = dict(self.row_flags)
        for row in range(self._count_until(epoch), self.count):
            flags = (*self.row_flags.get(row, ()), flag)
            # `cut_off` stays last, where it also stands when it is added to stored rows.
            flagged.row_flags[row] = tuple(sorted(flags, key=checks.CUT_OFF.__eq__))
        flagged._digest = None
        return flagged

    def digest(self, count: int) -> str:
        """The digest of the first `count` rows."""
        if count == self.count and self._digest:
            return self._digest
        flags = [item for item in self.row_flags.items() if item[0] < count]
        text = digest_of_rows(self.values()[:count], self._reference_runs(count), flags)
        if count == self.count:
            self._digest = text
        return text

    def later_rows_change_flags(self, count: int) -> bool:
        """Whether the first `count` rows, taken alone, would differ in which are `cut_off`.

        The digest cannot tell, since it leaves that flag out.
        """
        if count == self.count:
            return False
        epoch, stec, dstec = self.values()[:count].T[:3]
        reference_epoch = np.full(count, self.key.reference_epoch)
        alone = checks.cut_off(np.zeros(count, np.int64), epoch, stec, dstec, reference_epoch)
        now = [checks.CUT_OFF in self.row_flags.get(row, ()) for row in range(count)]
        return bool((alone != now).any())

    def _count_until(self, epoch: float) -> int:
        return int(self.values()[:, 0].searchsorted(epoch, side="right"))

    def _parts(self) -> list[Floats]:
        parts = [piece.values for piece in self.pieces]
        return parts if self._order is None else [np.concatenate(parts)[self._order]]

    def _reference_runs(self, count: int) -> list[ReferenceRun]:
        """The reference angles of the first `count` rows, run-length encoded."""
        runs = [(self.reference, count)]
        if not (self._one_reference and 0 < count <= self.count):
            runs = [(each, len(list(run))) for each, run in groupby(self.references()[:count])]
        return [(each.elevation, each.azimuth, each.ipp_lat, each.ipp_lon, n) for each, n in runs]

    def _note(self, found: checks.ArcChecks) -> None:
        """Take the results of the checks."""
        at_reference, self.row_flags, self.gaps = found
        if not self._one_reference:
            self.reference = self.references()[at_reference or 0]
        self.own_flags = ("reference_missing",) * (at_reference is None)
        self.own_flags += ("inner_gap",) * bool(self.gaps)

    def _sort(self) -> None:
        """Put the rows in time order. Where two share an epoch, the first in the file stands."""
        rows = np.hstack([self.values(), reference_values_of([self])])
        lines = np.concatenate([piece.lines for piece in self.pieces])
        order = np.lexsort((lines, rows[:, 0]))
        rows, lines = rows[order], lines[order]
        first = rows[:, 0].searchsorted(rows[:, 0])
        stands, agrees = first == np.arange(len(first)), (rows == rows[first]).all(axis=1)
        self._order = order[stands]
        self.count, self.duplicates = len(self._order), int((agrees & ~stands).sum())
        self.rejections = Rejections()
        for row in (~agrees).nonzero()[0]:
            cause = f"it has the arc and epoch of line {lines[first[row]]}, with other values"
            self.rejections.add(Rejection(lines.item(row), "conflicting_duplicate", cause))


def records_of(
    name: FileName, arc: ArcRows, rows: range, revision: int = 1, simulated: bool = False
) -> list[Record]:
    """Some of an arc's rows as record messages. For speed, each field is made as a column."""
    part = slice(rows.start, rows.stop)
    columns = arc.values()[part].T
    epochs = columns[0].astype(np.int64)
    first, last = epochs.item(0), epochs.item(-1)
    if gpstime.ahead_of_utc_s(first) == gpstime.ahead_of_utc_s(last):
        times = map(gpstime.to_utc(first).__add__, (epochs - first).view("m8[us]").tolist())
    else:
        times = map(gpstime.to_utc, epochs.tolist())
    constants = (
        arc_prefix(name) + arc.label, revision, name.product, name.satellite, *arc.key[:2],
    )  # fmt: skip
    return list(
        map(
            partial(Record, simulated=True) if simulated else Record,
            *map(repeat, constants),
            epochs.view("M8[us]").tolist(),
            times,
            *columns[1:].tolist(),
            arc.references()[part],
            map(arc.row_flags.get, rows, repeat(())),
            repeat(name.producer),
        )
    )


class Table(NamedTuple):
    """The rows of several arcs. Each array has a value for each row, and epochs are GPS time."""

    arcs: Sequence[ArcRows]
    flag_sets: list[tuple[str, ...]]  # Each combination of flags that occurs. The first is ().
    arc: Integers  # An index into `arcs`.
    flags: Integers  # An index into `flag_sets`.
    epoch: Integers
    stec: Floats
    dstec: Floats
    elevation: Floats
    azimuth: Floats
    ipp_lat: Floats
    ipp_lon: Floats

    @property
    def since_start(self) -> Integers:
        """Microseconds since the first row of the same arc."""
        return self.epoch - np.array([arc.start for arc in self.arcs], np.int64)[self.arc]

    def flagged(self, flag: str) -> Mask:
        return np.array([flag in flags for flags in self.flag_sets]).take(self.flags)


def table_of(arcs: Sequence[ArcRows]) -> Table:
    """Make a table of one arc after another, each in time order."""
    counts = np.array([arc.count for arc in arcs], np.int64)
    flag_sets: dict[tuple[str, ...], int] = {(): 0}
    flags = np.zeros(counts.sum(), np.int64)
    for arc, first in zip(arcs, (counts.cumsum() - counts).tolist(), strict=True):
        for row, row_flags in arc.row_flags.items():
            flags[first + row] = flag_sets.setdefault(row_flags, len(flag_sets))
    epoch, *values = values_of(arcs).T
    return Table(
        arcs,
        list(flag_sets),
        np.arange(len(arcs)).repeat(counts),
        flags,
        epoch.astype(np.int64),
        *values,
    )

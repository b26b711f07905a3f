"""Whether a whole day may replace the one that a dataset holds. There is no I/O here.

The stored day is put into a stream in memory, and arcs/verdict.py judges the other against it.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from dstec.arcs.comparison import Arrival, values_fingerprint
from dstec.arcs.ledger import SUPERSEDED_KEPT
from dstec.arcs.memory_stream import MemoryStream
from dstec.arcs.verdict import Verdict
from dstec.messages import Reference
from dstec.parsing import gpstime
from dstec.parsing.arc import ArcRows, arc_prefix, checked_arcs, key_of, records_of
from dstec.parsing.blocks import Piece
from dstec.parsing.content import Content
from dstec.parsing.names import FileName
from dstec.parsing.rows import Rejections
from dstec.tables.column_table import MEASURED, REFERENCES, ColumnTable
from dstec.tables.dataset.store import Stamp
from dstec.tables.days import Day

_REPLACED_ARCS_KEPT = 1000  # A day has a few hundred arcs.


class Replacement:
    """A stored day's stamp and records, beside a whole day that is offered in its place."""

    def __init__(
        self, name: FileName, stamp: Stamp, stored: ColumnTable, day: Day, offered: ColumnTable
    ) -> None:
        self._name = name
        self._stamp = stamp
        self._stored = stored
        self._origin = day.origin
        self._checkpoint = day.checkpoint
        self._old, self._new = _content_of(name, stored), _content_of(name, offered)
        self._old_values, self._new_values = map(values_fingerprint, (self._old, self._new))
        self._new_arcs = {arc.label: arc for arc in self._new.arcs}
        self.same_values = self._old_values == self._new_values

    def verdict(self, now: float, intruded: bool) -> Verdict:
        """Its `publish` says whether the day is replaced.

        `intruded` says that someone else has put the stored day in place of the source's.
        """
        stamp, origin = self._stamp, self._origin
        if self._source_has_replaced_it():
            return Verdict("newer", publish=True)
        if not stamp.whole and (self._new.newest_epoch or 0) < (self._old.newest_epoch or 0):
            return Verdict("stale", withheld=True)  # The stored part has rows that it lacks.

        # A choice made with --force holds against files, but not against the stream.
        overruled = stamp.forced and self._checkpoint is not None
        dated = stamp.whole and not (intruded or overruled)
        modified = (stamp.origin.modified or stamp.written) if dated else None
        stream = MemoryStream(self._name)
        stream.take(self._old, Arrival("old", modified, now, place=stamp.origin.place or "old"))
        if not overruled:
            stream.checkpoint.superseded = stamp.origin.superseded
            for arc in self._new.arcs:
                if _short_digest(arc) in stamp.replaced_arcs:
                    stream.records += records_of(self._name, arc, range(arc.count), revision=0)

        new = self._new
        if self._checkpoint and self._checkpoint.whole_digest is None:
            new = replace(new, unfinished="the stream has had no whole version")
        chosen = (origin.republished or 0) > stamp.written
        place = origin.place or "new"
        return stream.verdict_on(
            new, Arrival("new", origin.modified, now, place=place, forced=chosen)
        )

    def with_history(self, stamp: Stamp) -> Stamp:
        """Add to the new day's stamp what the stored one, and those before it, have held."""
        old = self._stamp
        superseded = dict.fromkeys(
            [*old.origin.superseded, *stamp.origin.superseded, self._old_values]
        )
        superseded.pop(self._new_values, None)
        replaced = [_short_digest(arc) for arc in self._old.arcs if not self._is_continued(arc)]
        return replace(
            stamp,
            origin=replace(stamp.origin, superseded=[*superseded][-SUPERSEDED_KEPT:]),
            replaced_arcs=[*dict.fromkeys(old.replaced_arcs + replaced)][-_REPLACED_ARCS_KEPT:],
        )

    def _source_has_replaced_it(self) -> bool:
        """Whether the source once held the stored day, so that the verdict is already given."""
        stamp, origin, checkpoint = self._stamp, self._origin, self._checkpoint
        disputed = self._new_values in stamp.origin.superseded and not stamp.forced
        if self._old_values in origin.superseded and not disputed:
            return True
        same_stream = stamp.from_stream and stamp.origin.stream in (None, origin.stream)
        if not (checkpoint and same_stream):
            return False
        # In the same stream, each stored arc has since been revised, retracted or only added to.
        ids, codes = self._stored.texts["arc"]
        revisions = dict(
            zip(codes.tolist(), self._stored.numbers["revision"].tolist(), strict=True)
        )
        revision_of = {ids[code]: revision for code, revision in revisions.items()}
        return all(
            (state := checkpoint.arcs.get(arc.label))
            and (
                state.revision > revision_of[arc_prefix(self._name) + arc.label]
                or self._is_continued(arc)
            )
            for arc in self._old.arcs
        )

    def _is_continued(self, old: ArcRows) -> bool:
        """Whether the offered day has all the rows of a stored arc, unchanged."""
        new = self._new_arcs.get(old.label)
        if new is None or new.count < old.count:
            return False
        return new.digest(old.count) == old.digest(old.count)


def _short_digest(arc: ArcRows) -> str:
    return arc.digest(arc.count)[:10]


def _content_of(name: FileName, records: ColumnTable) -> Content:
    """Turn a table of records back into what the parser would make of their file."""
    pieces: dict[object, list[Piece]] = {}
    for piece in _pieces_of(name, records):
        pieces.setdefault(piece.key, []).append(piece)
    arcs = checked_arcs(list(pieces.values())) if pieces else []
    return Content(name, {}, sorted(arcs, key=lambda arc: arc.end), Rejections(), True, None)


def _pieces_of(name: FileName, records: ColumnTable) -> Iterator[Piece]:
    """Each run of one arc's rows that repeat the same reference."""
    ids, codes = records.texts["arc"]
    order = codes.argsort(kind="stable")
    values = np.column_stack([records.numbers[each] for each in ("epoch_gpst", *MEASURED)])[order]
    runs = np.column_stack([codes, *(records.numbers[each] for each in REFERENCES)])[order]
    starts = np.flatnonzero(np.diff(runs, axis=0, prepend=-1).any(axis=1)).tolist()
    for start, stop in pairwise([*starts, len(order)]):
        code, *angles = runs[start].tolist()
        key = key_of(str(ids[int(code)]).removeprefix(arc_prefix(name)))
        reference = Reference(gpstime.to_gpst(key.reference_epoch), *angles)
        yield Piece(key, reference, values[start:stop], np.arange(start, stop, dtype=np.uint32))

"""Brings one day of a dataset up to date: writes it, migrates it, or says why it cannot."""

import asyncio
import time
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from msgspec.structs import replace

from dstec.extras.tables.column_table import KINDS, MEASURED, REFERENCES, ColumnTable, Kind
from dstec.extras.tables.dataset.store import ChangedError, Dataset, Stamp, StoredDay, stamp_of
from dstec.extras.tables.days import Day, DayRows, MissingReason, Query
from dstec.formats.arcs.comparison import Arrival, values_fingerprint
from dstec.formats.arcs.ledger import SUPERSEDED_KEPT
from dstec.formats.arcs.memory_stream import MemoryStream
from dstec.formats.arcs.verdict import Verdict
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.arc import ArcRows, arc_prefix, checked_arcs, key_of, records_of
from dstec.formats.parsing.blocks import Piece
from dstec.formats.parsing.content import Content
from dstec.formats.parsing.names import FileName, Provenance
from dstec.formats.parsing.rows import Rejections
from dstec.messages import Reference

_FORCE = "to replace it all the same, export with `--force --from {first} --to {last}`"
KEPT = MissingReason("the dataset keeps its own version, which is newer or fuller", _FORCE)
WITHHELD = MissingReason(
    "the dataset keeps its own version, though the source's has rows that it lacks", _FORCE
)
DAMAGED = MissingReason(
    "a file of the dataset is damaged or gone, and the source does not have all its rows",
    "export the day from its file, or after `dstec backfill --from {first} --to {last}`; "
    "`--force` takes a whole version even if it is shorter",
)
_CHECK = "if that is not meant, export the right file with `--force`"
SHRUNK = MissingReason(
    "the version that wins has under half of the records that were stored", _CHECK
)
UNCOMPARED = MissingReason(
    "the stored day could not be read, and may have had more rows than the one now written", _CHECK
)

_REPLACED_ARCS_KEPT = 1000  # A day has a few hundred arcs.


class DayUpdate(NamedTuple):
    """What was done to a day.

    "kept" means that the source's version lost to the stored one, and "refused" that the stream has
    refused the file and has no rows of it.
    """

    action: Literal["written", "migrated", "kept", "refused", "unchanged"]
    missing: MissingReason | None = None  # Set if the dataset lacks rows that it should have.
    remark: MissingReason | None = None  # What the user should know, though it is no failure.


class Updater:
    """Updates a dataset a day at a time. With `force`, any whole day replaces the stored one.

    Its methods raise StorageError and BrokerError, after which they may be called again.
    """

    def __init__(
        self, dataset: Dataset, force: bool = False, clock: Callable[[], float] = time.time
    ) -> None:
        self.dataset = dataset
        self._force = force
        self._clock = clock
        self._agreed: dict[FileName, str] = {}  # The fingerprint that both sides last had.

    async def update(self, name: FileName, day: Day | None, verify: bool = False) -> DayUpdate:
        """Store `day` if it wins. Otherwise, or with no `day`, check and migrate what is stored.

        With `verify`, the stored rows are read even if their footers show nothing to do.
        """
        if day:
            await self.dataset.run(
                self.dataset.refuse_other, Provenance(day.simulated, name.producer)
            )
        while True:
            try:
                return await self._update(name, day, verify or self._force)
            except ChangedError:
                continue  # Another writer came first, so the verdict must be given again.

    async def _update(self, name: FileName, day: Day | None, verify: bool) -> DayUpdate:
        dataset = self.dataset
        stored = await dataset.run(dataset.open_day, name, verify)
        if not verify and (stored.outdated or (day and not _holds(stored, day.fingerprint))):
            stored = await dataset.run(dataset.open_day, name, True)
        result = DayUpdate("unchanged")
        if day and (self._force or not _holds(stored, day.fingerprint)):
            result = await self._offer(stored, day)
        elif day:
            self._agreed[name] = stored.stamps["record"].fingerprint
        if result.action == "written":
            return result
        if stored.outdated:
            await dataset.run(dataset.migrate, stored)
            result = result._replace(action="kept" if result.action == "kept" else "migrated")
        lost = stored.damaged or not (day or stored.stamps)
        return DayUpdate(result.action, DAMAGED) if lost else result

    async def _offer(self, stored: StoredDay, day: Day) -> DayUpdate:
        """Write the source's day if it may replace what is stored."""
        if day.checkpoint and day.checkpoint.status.refused_since and not day.checkpoint.arcs:
            return DayUpdate("refused")
        rows = {kind: await day.rows(kind, Query()) for kind in KINDS}
        stamps = {
            kind: stamp_of(kind, stored.name, day, rows[kind], self._clock()) for kind in KINDS
        }
        if any(each.missing for each in rows.values()):
            return await self._offer_part(stored, rows, stamps)
        if _holds(stored, day.fingerprint) and all(
            stored.tables[kind].equals(rows[kind].table) for kind in KINDS
        ):
            return DayUpdate("unchanged")  # Even by force.

        count, remark = rows["record"].table.rows, None
        if old := stored.stamps.get("record"):
            tables = stored.tables["record"], day, rows["record"].table
            replacement = await asyncio.to_thread(Replacement, stored.name, old, *tables)
            if replacement.same_values:
                if not (self._force or _improves(stamps["arc"], stored)):
                    return DayUpdate("unchanged")
            else:
                intruded = self._agreed.get(stored.name, old.fingerprint) != old.fingerprint
                verdict = await asyncio.to_thread(replacement.verdict, self._clock(), intruded)
                if not (verdict.publish or self._force):
                    lacks_rows = verdict.withheld or replacement.ends_later
                    return (
                        DayUpdate("kept", WITHHELD) if lacks_rows else DayUpdate("kept", None, KEPT)
                    )
                stamps["record"] = replace(stamps["record"], forced=not verdict.publish)
                remark = SHRUNK if count < old.rows / 2 else None
            stamps["record"] = replacement.with_history(stamps["record"])
        elif stored.signature and not self._force:
            if (had := _records_before_damage(stored, day)) is None:
                remark = UNCOMPARED
            elif had > count:
                return DayUpdate("kept")
        await self._write(stored, rows, stamps)
        self._agreed[stored.name] = stamps["record"].fingerprint
        return DayUpdate("written", None, None if self._force else remark)

    async def _offer_part(
        self, stored: StoredDay, rows: dict[Kind, DayRows], stamps: dict[Kind, Stamp]
    ) -> DayUpdate:
        """Part of a day replaces nothing but a smaller part, even by force."""
        missing, better = None, {}
        for kind, new in stamps.items():
            old = stored.stamps.get(kind)
            if not (old and old.whole and new.values and old.values == new.values):
                missing = missing or rows[kind].missing
            held = stored.tables[kind].rows if kind in stored.tables else 0  # Stamped or not.
            if not (old and old.whole) and new.rows > held:
                better[kind] = new
        records = stored.stamps.get("record")
        if not better or (records and records.whole and records.values != stamps["arc"].values):
            return DayUpdate("unchanged", missing)
        await self._write(stored, rows, better)
        return DayUpdate("written", DAMAGED if stored.damaged - better.keys() else missing)

    async def _write(
        self, stored: StoredDay, rows: dict[Kind, DayRows], stamps: dict[Kind, Stamp]
    ) -> None:
        files = {kind: (rows[kind].table, stamp) for kind, stamp in stamps.items()}
        await self.dataset.run(self.dataset.write, stored, files)


def _holds(stored: StoredDay, fingerprint: str) -> bool:
    """Whether the footers show that both files are whole, and made from these very rows."""
    stamps = [stored.stamps.get(kind) for kind in KINDS]
    return bool(fingerprint) and all(
        each and each.whole and fingerprint in (each.fingerprint, each.values) for each in stamps
    )


def _improves(arcs: Stamp, stored: StoredDay) -> bool:
    """Whether a day with the stored values mends a file, or brings more arcs or revisions."""
    if not _holds(stored, stored.stamps["record"].fingerprint):
        return True
    held = stored.stamps["arc"].rows
    return arcs.rows > held or (arcs.rows == held and arcs.from_stream)


def _records_before_damage(stored: StoredDay, day: Day) -> int | None:
    """How many records a damaged day had, by what can still be read. None if nothing can.

    It is 0 if the source has replaced that version.
    """
    stamps = [*stored.stamps.values(), *stored.footers.values()]
    if any(each.values in day.origin.superseded for each in stamps):
        return 0
    counts = [each["record"].rows for each in (stored.tables, stored.footers) if "record" in each]
    if "arc" in stored.tables:
        counts.append(int(stored.tables["arc"].numbers["count"].sum()))
    return max(counts, default=None)


class Replacement:
    """A stored day's stamp and records, beside a whole day that is offered in its place.

    The stored day is put into a stream in memory, and arcs/verdict.py judges the other against it.
    """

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
        self.ends_later = (self._new.newest_epoch or 0) > (self._old.newest_epoch or 0)
        self._ends_earlier = (self._new.newest_epoch or 0) < (self._old.newest_epoch or 0)

    def verdict(self, now: float, intruded: bool) -> Verdict:
        """The verdict on the new day, whose `publish` says whether it replaces the stored one.

        `intruded` says that someone else has put the stored day in place of the source's.
        """
        stamp, origin = self._stamp, self._origin
        if self._source_has_replaced_it():
            return Verdict("newer", publish=True)
        if not stamp.whole and self._ends_earlier:
            return Verdict("stale", withheld=True)  # The stored part has rows that it lacks.

        # A choice made with --force holds against files, but not against the stream. Nor does an
        # intruder's, unless its day reaches further.
        overruled = stamp.forced and self._checkpoint is not None
        overruled |= intruded and not self._ends_earlier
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

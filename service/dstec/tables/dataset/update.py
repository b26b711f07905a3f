"""Brings one day of a dataset up to date: writes it, migrates it, or says why it cannot."""

import asyncio
import time
from collections.abc import Callable
from typing import Literal, NamedTuple

from msgspec.structs import replace

from dstec.parsing.names import FileName
from dstec.parsing.provenance import Provenance
from dstec.tables.columns import KINDS, Kind
from dstec.tables.dataset.replacement import Replacement
from dstec.tables.dataset.store import ChangedError, Dataset, Stamp, StoredDay, stamp_of
from dstec.tables.days import Day, DayRows, MissingReason
from dstec.tables.query import Query

_FORCE = "to replace it all the same, export with `--force --from {first} --to {last}`"
KEPT = MissingReason("the dataset keeps its own version, which is newer or fuller", _FORCE)
WITHHELD = MissingReason(
    "the dataset keeps its own version, though the source's has rows that it lacks", _FORCE
)
DAMAGED = MissingReason(
    "a file of the dataset is damaged or gone, and the source does not have all its rows",
    "export the day from its file, or after `dstec backfill --from {first} --to {last}`",
)


class DayUpdate(NamedTuple):
    """What was done to a day. "kept" means that the source's version lost to the stored one."""

    action: Literal["written", "migrated", "kept", "unchanged"]
    missing: MissingReason | None = None  # Set if the dataset lacks rows that it should have.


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
                return await self._update(name, day, verify)
            except ChangedError:
                continue  # Another writer came first, so the verdict must be given again.

    async def _update(self, name: FileName, day: Day | None, verify: bool) -> DayUpdate:
        dataset = self.dataset
        stored = await dataset.run(dataset.open_day, name, verify)
        if stored.outdated and not verify:  # Damaged rows cannot be migrated, so look for them.
            return await self._update(name, day, verify=True)
        result = DayUpdate("unchanged")
        if day and not _holds(stored, day.fingerprint):
            if not verify:
                stored = await dataset.run(dataset.open_day, name, True)
            result = await self._offer(stored, day)
        elif day:
            self._agreed[name] = stored.stamps["record"].fingerprint
        if result.action == "written":
            return result
        if stored.outdated:
            await dataset.run(dataset.migrate, name)
            result = result._replace(action="kept" if result.action == "kept" else "migrated")
        lost = stored.damaged or not (day or stored.stamps)
        return result._replace(missing=DAMAGED) if lost else result

    async def _offer(self, stored: StoredDay, day: Day) -> DayUpdate:
        """Write the source's day if it may replace what is stored."""
        rows = {kind: await day.rows(kind, Query()) for kind in KINDS}
        stamps = {
            kind: stamp_of(kind, stored.name, day, rows[kind], self._clock()) for kind in KINDS
        }
        if any(each.missing for each in rows.values()):
            return await self._offer_part(stored, rows, stamps)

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
                    return DayUpdate("kept", WITHHELD if verdict.withheld else None)
                stamps["record"] = replace(stamps["record"], forced=not verdict.publish)
            stamps["record"] = replacement.with_history(stamps["record"])
        elif not self._force and _arcs_show_more(stored, day, rows["record"].table.rows):
            return DayUpdate("kept")
        await self._write(stored, rows, stamps)
        self._agreed[stored.name] = stamps["record"].fingerprint
        return DayUpdate("written")

    async def _offer_part(
        self, stored: StoredDay, rows: dict[Kind, DayRows], stamps: dict[Kind, Stamp]
    ) -> DayUpdate:
        """Part of a day replaces nothing but a smaller part, even by force."""
        missing, better = None, {}
        for kind, new in stamps.items():
            old = stored.stamps.get(kind)
            if not (old and old.whole and new.values and old.values == new.values):
                missing = missing or rows[kind].missing
            if not (old and old.whole) and new.rows > (old.rows if old else 0):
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


def _arcs_show_more(stored: StoredDay, day: Day, records: int) -> bool:
    """Where the records are lost, whether the arcs show that they were more than `day` has."""
    stamp = stored.stamps.get("arc")
    if stamp is None or stamp.values in day.origin.superseded:
        return False
    return bool(stored.tables["arc"].numbers["count"].sum() > records)

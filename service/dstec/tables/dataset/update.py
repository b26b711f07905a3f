"""When a day of a dataset is written, and when it is left as it is."""

import asyncio
from typing import NamedTuple

from dstec.errors import DstecError
from dstec.parsing.names import FileName
from dstec.tables.columns import COLUMNS, KINDS
from dstec.tables.dataset.store import Dataset, Stamp, stamp_of
from dstec.tables.days import Day, MissingReason
from dstec.tables.query import Query


class Outcome(NamedTuple):
    written: bool
    missing: MissingReason | None  # Set if the dataset still lacks some of the day's current rows.


class Updater:
    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self._simulated: bool | None = None

    async def update(self, name: FileName, day: Day) -> Outcome:
        """Raises StorageError and BrokerError, after which it may be called again."""
        await asyncio.to_thread(self._refuse_mixing, day.simulated)
        written, missing, fingerprint = False, None, day.fingerprint
        for kind in KINDS:
            old = await asyncio.to_thread(self.dataset.stamp, name, kind)
            held = old.fingerprint if old and old.whole and fingerprint else None
            if old and held == fingerprint and old.columns >= len(COLUMNS[kind]):
                continue
            part = await day.rows(kind, Query())
            new = stamp_of(kind, fingerprint, part, day.simulated)
            if _replaces(new, old):
                await asyncio.to_thread(self.dataset.write, name, kind, part.table, new)
                written = True
            if held not in (fingerprint, fingerprint.partition(".")[0]):
                missing = missing or part.missing
        return Outcome(written, missing)

    def _refuse_mixing(self, simulated: bool) -> None:
        if self._simulated is None:
            stamps = (self.dataset.stamp(each, "record") for each in self.dataset.stored_names())
            self._simulated = next((each.simulated for each in stamps if each), simulated)
        if simulated != self._simulated:
            raise DstecError(
                f"{self.dataset.label} holds {'simulated' if self._simulated else 'real'} data, "
                "and real and simulated data never mix: use another dataset"
            )


def _replaces(new: Stamp, old: Stamp | None) -> bool:
    """Part of a day replaces nothing but a smaller part."""
    if old is None:
        return new.whole or new.rows > 0
    return new.whole or (not old.whole and new.rows > old.rows)

"""Local copies of state that the stream holds a subject apiece, as all replicas see it."""

import asyncio
from datetime import date, timedelta
from typing import Generic

from dstec.bus.connection import Bus, Stored
from dstec.bus.reader import Reader
from dstec.product.gpstime import utc
from dstec.state.format import S, load_state
from dstec.state.status import FileStatus
from dstec.state.subjects import ALL_STATUSES

_SITE_DAYS = 14


class StateTable(Generic[S]):
    def __init__(self, bus: Bus, subjects: str, kind: type[S]) -> None:
        self._bus = bus
        self._subjects = subjects
        self._kind = kind
        self._lock = asyncio.Lock()
        self.rows: dict[str, tuple[int, S]] = {}  # Sequence and state, by subject.
        self.position = 0

    async def refresh(self) -> list[S]:
        """Every state, at least as new as anything committed before this call."""
        async with self._lock:
            if not self.position and await self._bus.get(last_by_subj=self._subjects):
                async for stored in Reader(self._bus, [self._subjects]).stored():
                    self._take(stored)
            while later := await self._bus.get(seq=self.position + 1, next_by_subj=self._subjects):
                self._take(later)
            return [state for _, state in self.rows.values()]

    def _take(self, stored: Stored) -> None:
        self.rows[stored.subject] = stored.sequence, load_state(stored.payload, self._kind)
        self.position = stored.sequence


class Statuses(StateTable[FileStatus]):
    """Sites are most of a status's size, so only the newest days keep theirs."""

    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, ALL_STATUSES, FileStatus)
        self._with_sites: dict[str, FileStatus] = {}
        self._newest = date.min

    def _take(self, stored: Stored) -> None:
        super()._take(stored)
        kept = self._with_sites
        status = kept[stored.subject] = self.rows[stored.subject][1]
        # A file that is misdated into the future must not push the real ones out.
        self._newest = max(self._newest, min(status.name.day, utc(status.taken).date()))
        horizon = self._newest - timedelta(_SITE_DAYS)
        for subject, status in list(kept.items()):
            if status.name.day < horizon:
                del kept[subject]
                status.sightings = []

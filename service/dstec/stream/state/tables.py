"""Reading and committing stored state, and local copies of it as all replicas see it."""

import asyncio
import sys
import time
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from itertools import takewhile
from typing import Generic

import msgspec

from dstec.errors import BrokerError
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.content import merge_spans
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName
from dstec.formats.state import S, State, load_state
from dstec.messages import Message
from dstec.stream.bus.batch import AtomicBatch, FenceLostError
from dstec.stream.bus.connection import Bus, Stored
from dstec.stream.bus.reader import Reader
from dstec.stream.state.repair import verify_stream_tail
from dstec.stream.state.subjects import ALL_STATUSES, status_subject, subject_of

RECENT_DAYS = 14
_encode = msgspec.json.Encoder().encode


class Commit:
    """One atomic batch: messages, and then the state that closes it."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self.batch = AtomicBatch(bus)

    def add(self, run: Sequence[Message]) -> None:
        """Add messages that share a subject."""
        self.batch.add(subject_of(run[0]), list(map(_encode, run)))

    def add_state(self, subject: str, state: State) -> None:
        self.batch.add_lasting(subject, _encode(state))

    def close_with(self, subject: str, state: State) -> None:
        self.batch.close_with(subject, _encode(state))

    async def send(self, replaces: int, rewinds: int | None = None) -> int:
        """Commit, and give the new state's sequence. After a time-out it may be stored.

        `rewinds` is what `history.rewinds` was before the facts behind this commit were read.
        """
        await verify_stream_tail(self._bus)
        if rewinds not in (None, self._bus.history.rewinds):
            raise BrokerError("the broker has lost statuses on which this commit may rest")
        return await self.batch.send(replaces)


async def read_state(bus: Bus, subject: str, kind: type[S]) -> tuple[int, S]:
    """The sequence and value of a subject's state: 0 and the defaults if it has none."""
    stored = await bus.get(last_by_subj=subject)
    return (stored.sequence, load_state(stored.payload, kind)) if stored else (0, kind())


async def write_state(bus: Bus, subject: str, state: State, replaces: int) -> int:
    """Store a state in place of the one at `replaces`, and give its sequence.

    Raises FenceLostError if another writer has replaced that sequence.
    """
    commit = Commit(bus)
    commit.close_with(subject, state)
    return await commit.send(replaces)


async def change_state(bus: Bus, subject: str, kind: type[S], change: Callable[[S], object]) -> S:
    """Apply `change` in place to the newest state, and store the result if it differs."""
    while True:
        sequence, state = await read_state(bus, subject, kind)
        before = msgspec.json.encode(state)
        change(state)
        try:
            if msgspec.json.encode(state) != before:
                await write_state(bus, subject, state, sequence)
        except FenceLostError:
            continue
        return state


class StateTable(Generic[S]):
    """The newest state on each subject that matches a pattern."""

    def __init__(self, bus: Bus, subjects: str, kind: type[S]) -> None:
        self._bus = bus
        self._subjects = subjects
        self._kind = kind
        self._lock = asyncio.Lock()
        self.rows: dict[str, tuple[int, S]] = {}  # Sequence and state, by subject.
        self.position = 0

    async def refresh(self) -> list[S]:
        """Every state, at least as new as anything committed before this call."""
        await self.catch_up()
        return [state for _, state in self.rows.values()]

    def since(self, position: int) -> list[tuple[int, S]]:
        """The rows that have changed after a sequence, at a cost that the others do not add to."""
        return list(takewhile(lambda row: row[0] > position, reversed(self.rows.values())))[::-1]

    async def catch_up(self) -> None:
        """Read the states that have been stored since the last call."""
        async with self._lock:
            if not self.position and await self._bus.get(last_by_subj=self._subjects):
                async for stored in Reader(self._bus, [self._subjects]).stored():
                    self._take(stored)
            while later := await self._bus.get(seq=self.position + 1, next_by_subj=self._subjects):
                self._take(later)

    def _take(self, stored: Stored) -> None:
        state = load_state(stored.payload, self._kind)
        self.rows.pop(stored.subject, None)  # The rows stay in the order of their sequences.
        self.rows[stored.subject] = stored.sequence, state
        self.position = stored.sequence


class Statuses(StateTable[FileStatus]):
    """The status of every file.

    Only recent days keep their sites, deliveries and offers, which are most of their size. The
    coverage of older ones also loses the holes that are no longer than `bridge_s`.
    """

    def __init__(self, bus: Bus, bridge_s: float = 0.0) -> None:
        super().__init__(bus, ALL_STATUSES, FileStatus)
        self._recent: dict[str, FileStatus] = {}
        self._newest = date.min
        self.bridge_s = bridge_s

    def get(self, name: FileName) -> FileStatus | None:
        row = self.rows.get(status_subject(name))
        return row[1] if row else None

    def _take(self, stored: Stored) -> None:
        super()._take(stored)
        status = self._recent[stored.subject] = self.rows[stored.subject][1]
        status.source = sys.intern(status.source)
        # A file that is misdated into the future must not push the real ones out.
        day = min(status.name.day, utc(min(status.taken, time.time())).date())
        advanced = day > self._newest
        self._newest = max(self._newest, day)
        horizon = self._newest - timedelta(RECENT_DAYS)
        for subject in list(self._recent) if advanced else [stored.subject]:
            if self._recent[subject].name.day < horizon:
                _slim(self._recent.pop(subject), self.bridge_s)


def _slim(status: FileStatus, bridge_s: float) -> None:
    status.coverage = merge_spans(status.coverage, bridge_s)
    status.sightings, status.deliveries = [], status.deliveries[-1:]  # One dates a FIN file.
    if not any(offer.passed_over for offer in status.offers):
        status.offers = []

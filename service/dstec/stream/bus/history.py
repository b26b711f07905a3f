"""What a writer remembers of the stream, so that it can tell when a broker has lost some of it."""

import asyncio
import re
import time
from collections import Counter
from typing import Literal, NamedTuple

Loss = Literal["torn_batch", "went_back", "replaced"]

_BATCH = re.compile(rb"Nats-Batch-(Id|Sequence|Commit): *(\S+)")
_STATES_A_BATCH = 2  # Only so many messages at a batch's end can be replaced by later ones.
_FAILURES_KEPT = 200


class BatchMark(NamedTuple):
    """Where a stored message stands in its atomic batch."""

    id: str
    number: int  # From 1.
    closes: bool


class LastBatch(NamedTuple):
    """A batch that was stored whole. Its message at `lasting` goes only with the retention."""

    id: str
    lasting: int
    closing: int
    stored_at: float


class RepeatedFailure(NamedTuple):
    """Commits that have failed in one way, one after another, from one state."""

    times: int
    since: float


def batch_mark(headers: bytes) -> BatchMark | None:
    """Read a message's place in its batch from its headers. None if it was in no batch."""
    found = dict(_BATCH.findall(headers))
    if b"Id" not in found or not found.get(b"Sequence", b"").isdigit():
        return None
    name = found[b"Id"].decode(errors="replace")
    return BatchMark(name, int(found[b"Sequence"]), b"Commit" in found)


class History:
    """One process's record of the last whole batch, of losses and of failed commits.

    state/repair.py checks the stream against it while it is `in_doubt`.
    """

    def __init__(self) -> None:
        self.last_batch: LastBatch | None = None  # The newest that this process has relied on.
        self.batches: dict[str, LastBatch] = {}  # The same, by the subject that closes each.
        # When each state that the stream is known to have held was stored, by subject. Unlike
        # `batches` this outlasts a loss, so that what has not come back can be reported.
        self.ever_stored: dict[str, float] = {}
        self.rewinds_indexed = 0  # The value of `rewinds` when that was last done.
        self.losses = Counter[Loss]()
        self.checking = asyncio.Lock()
        self.doubts = 1
        self.doubts_settled = 0
        self._failures: dict[tuple[str, int, str], RepeatedFailure] = {}

    @property
    def in_doubt(self) -> bool:
        return self.doubts != self.doubts_settled

    @property
    def rewinds(self) -> int:
        """How often messages have gone that this process may have read."""
        return self.losses["went_back"] + self.losses["replaced"]

    def doubt(self) -> None:
        """Ask for a check of the stream: the broker may have restarted, or cut a batch short."""
        self.doubts += 1

    def saw(self, subject: str, sequence: int, mark: BatchMark | None, stored_at: float) -> None:
        """Remember a stored message, if it closes a batch of data."""
        if mark and mark.closes and mark.number > _STATES_A_BATCH:
            batch = LastBatch(mark.id, sequence - _STATES_A_BATCH, sequence, stored_at)
            # A broker that has lost a state brings back the one before it.
            if sequence >= self.batches.get(subject, batch).closing:
                self.batches[subject] = batch
                self.ever_stored[subject] = stored_at
            if self.last_batch is None or sequence > self.last_batch.closing:
                self.last_batch = batch

    def lost(self, loss: Loss) -> None:
        """Count a loss, and forget the batches if they may have gone too."""
        self.losses[loss] += 1
        if loss != "torn_batch":
            self.last_batch, self.batches = None, {}

    def count_failure(self, subject: str, replaces: int, kind: str) -> RepeatedFailure:
        """Count a failed commit of one kind, against the state that it was to replace."""
        key = (subject, replaces, kind)
        times, since = self._failures.pop(key, (0, time.monotonic()))
        self._failures[key] = RepeatedFailure(times + 1, since)
        if len(self._failures) > _FAILURES_KEPT:
            del self._failures[next(iter(self._failures))]
        return self._failures[key]

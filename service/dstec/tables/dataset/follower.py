"""`dstec export --dataset --follow`: keeps a dataset as current as the stream.

It has no position of its own. At every start it compares each day with the dataset, so it may be
killed at any moment.
"""

import contextlib
import time
from collections.abc import Callable

import structlog
from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector

from dstec.bus.reader import NS, Reader, find
from dstec.bus.stream import stream_info
from dstec.errors import BrokerError, DstecError
from dstec.parsing.names import FileName
from dstec.state.subjects import ALL_STATUSES
from dstec.tables.dataset.store import StorageError
from dstec.tables.dataset.update import Updater
from dstec.tables.days import describe_missing
from dstec.tables.inputs.stream_days import Stream, name_in
from dstec.tables.query import Query
from dstec.wording import duration

log = structlog.get_logger()

_PATIENCE_S = 8
_READY_LAG_S = 300
_HUNG_S = 900


class Follower:
    def __init__(
        self,
        stream: Stream,
        updater: Updater,
        query: Query,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._stream = stream
        self._updater = updater
        self._query = query
        self._clock = clock
        self._due: dict[FileName, None] = {}  # In the order in which they are to be tried.
        self._incomplete: set[FileName] = set()
        self._current_at = clock()
        self._busy_since: float | None = None
        self._caught_up = False
        self._failure: str | None = None
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        lag = "Time since the dataset last held all that the stream did."
        Gauge("dstec_dataset_lag_seconds", lag, registry=registry).set_function(lambda: self.lag_s)
        lacking = "Days that the dataset lacks, and that the stream no longer holds whole."
        incomplete = Gauge("dstec_dataset_incomplete_days", lacking, registry=registry)
        incomplete.set_function(self._incomplete.__len__)
        self._written = Counter("dstec_dataset_days_written", "Days written.", registry=registry)
        self._errors = Counter("dstec_dataset_errors", "Failed updates.", registry=registry)

    @property
    def lag_s(self) -> float:
        return self._clock() - self._current_at

    def why_dead(self) -> str | None:
        hung = self._busy_since is not None and self._clock() - self._busy_since > _HUNG_S
        return f"one day's update has taken over {duration(_HUNG_S)}" if hung else None

    def why_not_ready(self) -> str | None:
        if not self._stream.bus.connected:
            return f"not connected to NATS at {self._stream.bus.label}"
        if self._failure:
            return self._failure
        if not self._caught_up:
            return "the first pass over the stream is not finished"
        return (
            f"the dataset is {duration(self.lag_s)} behind" if self.lag_s > _READY_LAG_S else None
        )

    async def run(self) -> None:
        """For ever. A reader that has caught up gives a page every few seconds, if an empty one."""
        reader = Reader(self._stream.bus, [ALL_STATUSES])
        while True:
            try:
                async with contextlib.aclosing(reader.follow(_PATIENCE_S)) as pages:
                    async for page in pages:
                        self._due |= dict.fromkeys(
                            filter(self._query.names_day, map(name_in, page))
                        )
                        if reader.caught_up:
                            await self._round(reader.position)
            except BrokerError as error:
                self._note_failure(error)

    def _note_failure(self, error: DstecError) -> None:
        self._errors.inc()
        if str(error) != self._failure:
            log.error("dataset_update_failed", cause=str(error))
        self._failure = str(error)

    async def _round(self, position: int) -> None:
        try:
            if not self._caught_up:
                self._stream.simulated = (await stream_info(self._stream.bus)).simulated
            for name in list(self._due):
                self._due[name] = self._due.pop(name)  # If it fails, the others come first.
                self._busy_since = self._clock()
                await self._update(name)
                del self._due[name]
            later = await find(self._stream.bus, seq=position + 1, next_by_subj=ALL_STATUSES)
        except (BrokerError, StorageError) as error:
            self._note_failure(error)
        else:
            waited_s = max(0, time.time() - later.position.stored_ns / NS) if later else 0
            self._current_at = max(self._current_at, self._clock() - waited_s)
            if self._failure or not self._caught_up:
                log.info("dataset_current", incomplete_days=len(self._incomplete))
            self._caught_up, self._failure = True, None
        finally:
            self._busy_since = None

    async def _update(self, name: FileName) -> None:
        written, missing = await self._updater.update(name, await self._stream.day(name))
        self._incomplete.discard(name)
        if missing:
            self._incomplete.add(name)
            log.warning(
                "day_incomplete", file=name.spelt(), cause=describe_missing({name: missing})[0]
            )
        if written:
            self._written.inc()
            log.info("day_written", file=name.spelt())

"""`dstec export --dataset --follow`: keeps a dataset as current as the stream.

It has no position of its own. At every start it compares each day with the dataset, so it may be
killed at any moment. It also lists the dataset now and then, to find what others have changed.
"""

import contextlib
import time
from collections.abc import Callable

import structlog

from dstec.base.probes import serve_http
from dstec.base.registry import Registry
from dstec.base.wording import duration
from dstec.client.session import running_broker
from dstec.client.site_filter import site_table
from dstec.config import Settings
from dstec.errors import BrokerError, DstecError
from dstec.extras.tables.dataset.store import Dataset, DaySignature, StorageError
from dstec.extras.tables.dataset.update import Updater
from dstec.extras.tables.days import MissingReason, Query, describe_missing
from dstec.extras.tables.history import ALL_ALERTS, DatasetHistory, StreamHistory, by_day
from dstec.extras.tables.stream_days import Stream
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.names import FileName
from dstec.formats.state import load_state
from dstec.stream.bus.connection import NS, Bus
from dstec.stream.bus.reader import Reader
from dstec.stream.bus.stream import stream_info
from dstec.stream.state.subjects import ALL_STATUSES

log = structlog.get_logger()

_PATIENCE_S = 8
_READY_LAG_S = 300
_HUNG_S = 900
_SWEEP_S, _SWEEP_S3_S = 5, 20  # The least time between two listings of the dataset.
_LONGEST_SWEEP_S = 600
_SWEEP_SHARE = 0.01  # Of its time that the follower spends listing a large dataset.
_READ_AT_START = 300  # Stored days: about two weeks of both products of nine satellites.
_CHECKING_S = 5  # How long stored days are checked before the stream has its turn again.
_DEFAULT_PORT = 8081  # The daemon has 8080.


class DatasetFollower:
    """Writes each day that changes in the stream, and puts back each that changes in storage."""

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
        self._in_stream: set[FileName] = set()
        self._to_check: dict[FileName, bool] = {}  # Stored days, and whether to read their rows.
        self._history = DatasetHistory(updater.dataset)
        self._history_due: set[FileName] | None = set()  # If it is empty, only alerts are due.
        self._listed: dict[FileName, DaySignature] | None = None
        self._sweep_at = clock()
        self._incomplete: dict[FileName, MissingReason] = {}
        self._current_at = clock()
        self._busy_since: float | None = None
        self._caught_up = False
        self._failure: str | None = None
        self.registry = registry = Registry("dstec_dataset")
        text = "Time since the dataset last held all that the stream did."
        registry.gauge("lag_seconds", text, lambda: self.lag_s)
        text = "Days that the dataset lacks rows of, and that the stream cannot mend."
        registry.gauge(
            "incomplete_days", text, lambda: len({*self._incomplete, *self._history.damage})
        )
        self._written = registry.counter("days_written", "Days written.")
        self._errors = registry.counter("errors", "Failed updates.")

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

    def warnings(self) -> list[str]:
        """What the dataset lacks, for /readyz. That does not fail it, as new days still come."""
        return describe_missing(self._incomplete) + list(self._history.damage.values())

    async def run(self) -> None:
        """Follow for ever. A reader that has caught up gives an empty page every few seconds."""
        reader = Reader(self._stream.bus, [ALL_STATUSES, ALL_ALERTS])
        while True:
            try:
                async with contextlib.aclosing(reader.follow(_PATIENCE_S)) as pages:
                    async for page in pages:
                        stored = (
                            it.payload for it in page if it.subject.startswith("dstec.state.")
                        )
                        changed = (load_state(each, FileStatus).name for each in stored)
                        names = list(filter(self._query.names_day, changed))
                        if page:
                            self._history_due = {*names, *(self._history_due or ())}
                        self._in_stream.update(names)
                        self._due |= dict.fromkeys(names)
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
        """Update the days that are due, check some stored ones, and work out the lag."""
        try:
            if not self._caught_up:
                self._stream.simulated = (await stream_info(self._stream.bus)).simulated
                known = filter(self._query.names_day, await self._stream.names())
                without_status = sorted(set(known) - self._in_stream)  # The broker has lost it.
                self._in_stream.update(without_status)
                self._due |= dict.fromkeys(without_status)
            for name in list(self._due):
                self._due[name] = self._due.pop(name)  # If it fails, the others come first.
                await self._update(name)
                del self._due[name]
            await self._sweep()
            await self._check_some()
            await self._keep_history()
            later = await self._stream.bus.get(seq=position + 1, next_by_subj=ALL_STATUSES)
        except (BrokerError, StorageError) as error:
            self._note_failure(error)
        else:
            waited_s = max(0, time.time() - later.stored_ns / NS) if later else 0
            self._current_at = max(self._current_at, self._clock() - waited_s)
            if self._failure or not self._caught_up:
                log.info("dataset_current", incomplete_days=len(self._incomplete))
            self._caught_up, self._failure = True, None
        finally:
            self._busy_since = None

    async def _keep_history(self) -> None:
        """Add the stream's alerts, and the versions of the files that have changed."""
        if self._history_due is None:
            return
        self._busy_since, known = self._clock(), self._history.damage.copy()
        await self._history.add(StreamHistory(self._stream), by_day(self._history_due))
        self._history_due = None
        for path in self._history.damage.keys() - known.keys():
            log.error("history_damaged", cause=self._history.damage[path])

    async def _sweep(self) -> None:
        """When it is time, list the dataset, and queue each day whose files have changed.

        The first listing queues every day, for a look at its footers, or if it is recent its rows.
        Days that are not selected are queued too, as all must be migrated to the same columns.
        """
        dataset, began = self._updater.dataset, self._clock()
        if began < self._sweep_at:
            return
        listed, before = await dataset.run(dataset.signatures), self._listed
        if before is None:
            names = sorted(listed, reverse=True)
            recent = set([*filter(self._query.names_day, names)][:_READ_AT_START])
            self._to_check = {name: name in recent for name in names}
        else:
            changed = (n for n in listed.keys() | before.keys() if listed.get(n) != before.get(n))
            urgent = {name: self._query.names_day(name) for name in changed}
            self._to_check = urgent | self._to_check | urgent
        wait_s = min((self._clock() - began) / _SWEEP_SHARE, _LONGEST_SWEEP_S)
        self._listed = listed
        self._sweep_at = began + max(wait_s, _SWEEP_S if dataset.local else _SWEEP_S3_S)

    async def _check_some(self) -> None:
        until = self._clock() + _CHECKING_S
        while self._to_check and self._clock() < until:
            name = next(iter(self._to_check))
            verify = self._to_check[name] = self._to_check.pop(name)  # Last, if it fails.
            if verify or name not in self._in_stream:  # The others have just been updated.
                await self._update(name, verify)
            del self._to_check[name]

    async def _update(self, name: FileName, verify: bool = False) -> None:
        self._busy_since = self._clock()
        day = await self._stream.day(name) if name in self._in_stream else None
        if day and not (day.checkpoint.status.taken or day.unaccounted):
            day = None  # The stream was started afresh, without it.
        action, missing, remark = await self._updater.update(name, day, verify)
        missing = missing if self._query.names_day(name) else None
        self._incomplete.pop(name, None)
        if missing:
            self._incomplete[name] = missing
        if reason := missing or remark:
            event = (
                "day_incomplete" if missing else "day_kept" if action == "kept" else "day_doubtful"
            )
            log.warning(event, file=name.spelt(), cause=describe_missing({name: reason})[0])
        if action == "written":
            self._written.inc()
            self._history_due = self._history_due or set()
            self._history_due.add(name)  # Its history may have been deleted with it.
        if action in ("written", "migrated"):
            log.info(f"day_{action}", file=name.spelt())


async def follow(settings: Settings, location: str, query: Query) -> None:
    """Keep a dataset current for ever. It waits for a broker or a stream that is not there yet."""
    updater = Updater(Dataset(location))
    bus = Bus(running_broker(settings))
    follower = DatasetFollower(Stream(bus, site_table(settings)), updater, query)
    try:
        async with serve_http(
            settings.http.listen, _DEFAULT_PORT, follower, follower.registry
        ) as http:
            log.info("started", dataset=updater.dataset.label, broker=bus.label, http=http or "off")
            await follower.run()
    finally:
        await bus.close()

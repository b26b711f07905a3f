"""Publishes `activity` messages, exactly once with any number of replicas.

Two steps follow each change of a file. First its arcs' levels are stored, and the days that they
bear on are marked as pending. Then each pending day is worked out from the stored levels, and the
readings that differ from the published ones are sent. Every commit is fenced on ActivityState, so
any process can take up the work where another has stopped.
"""

import asyncio
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any, get_args

import structlog
from msgspec.structs import replace

from dstec.base.retry import Retry
from dstec.daemon.extra import Extra
from dstec.daemon.state import DaemonState
from dstec.errors import DstecError
from dstec.extras.activity.episodes import RULES, THRESHOLDS, with_day
from dstec.extras.activity.meter import HISTORY_S, ZONES, Level
from dstec.extras.tables.activity import FileArcs, arcs_in_levels, files_needed, readings_between
from dstec.extras.tables.stream_days import updated_levels
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName
from dstec.messages import STORM_ZONE, Activity, tec_ratios_of
from dstec.stream.bus.batch import FenceLostError
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.stream import stream_info
from dstec.stream.state.activity import ActivityState, DayReadings, FileLevels
from dstec.stream.state.stored_file import file_state
from dstec.stream.state.subjects import ACTIVITY_STATE, levels_subject, readings_subject
from dstec.stream.state.tables import Commit, Statuses, read_state

log = structlog.get_logger()

_DAY = timedelta(1)
_REACH = timedelta(seconds=HISTORY_S) + 2 * _DAY  # How long after its day a file still counts.
_LONGEST_PAUSE_S = 30
_MAX_ARCS = 4000  # A real file has some 300. The levels of many more would not fit in one message.


class ActivityEngine:
    """Keeps the stream's activity up to date with its files."""

    def __init__(
        self,
        bus: Bus,
        statuses: Statuses,
        live_window_s: float,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._clock = clock
        self._bus = bus
        self._statuses = statuses
        self._live_window_s = live_window_s
        self._rewinds = bus.history.rewinds
        self._sequence, self._state = 0, ActivityState()
        self._is_busy: Callable[[], bool] = lambda: False
        self._pause_deadline = 0.0

    async def run(self, interval_s: float, is_busy: Callable[[], bool]) -> None:
        """Follow `statuses`, which the daemon refreshes. While idle, it asks the broker nothing."""
        self._is_busy, failure = is_busy, None
        while True:
            await asyncio.sleep(interval_s)
            if self._state.is_behind(self._statuses.position):
                try:
                    await self._update()
                    failure = None
                except DstecError as error:
                    self._state = ActivityState()  # What we hold may never have been stored.
                    if not isinstance(error, FenceLostError) and str(error) != failure:
                        failure = str(error)
                        log.error("activity_failed", cause=failure, will_retry=True)

    async def run_once(self) -> None:
        """Publish all that is due, beside any other process that does. Raises BrokerError."""
        await Retry(0.25, 0.25).call(self._update, on=FenceLostError)

    async def _update(self) -> None:
        """Take in the files that have changed, and then work out the pending days."""
        self._pause_deadline = time.monotonic() + _LONGEST_PAUSE_S
        await self._pause()
        self._sequence, self._state = await read_state(self._bus, ACTIVITY_STATE, ActivityState)
        names = sorted(status.name for status in await self._statuses.refresh())
        days = sorted({name.day for name in names})
        if self._state.runs is None:
            await self._redo_recent_days(names, days)
        for sequence, status in self._statuses.since(self._state.through):
            await self._take_file(status.name, sequence, days)
        while self._state.pending:
            await self._publish_days(_first_run(self._state.pending), names)

    async def _redo_recent_days(self, names: list[FileName], days: list[date]) -> None:
        """Take over from an older release, whose readings and levels lack vertical TEC."""
        state = self._state
        recent = files_needed(names, state.known) if state.through else []
        state.runs = {}
        state.pending = sorted({*state.pending, *(name.day for name in recent)})
        for name in recent:
            await self._take_file(name, state.through, days)

    async def _pause(self) -> None:
        """Let other tasks run, and wait while files are being published, but not for ever."""
        await asyncio.sleep(0)
        while self._is_busy() and time.monotonic() < self._pause_deadline:
            await asyncio.sleep(0.05)

    async def _take_file(self, name: FileName, sequence: int, days: list[date]) -> None:
        """Store a file's levels. `sequence` is its status's, and `days` those that have files."""
        await self._pause()
        was_taken, stored = await read_state(self._bus, levels_subject(name), FileLevels)
        levels = await updated_levels(self._bus, await file_state(self._bus, name), stored)
        commit, state = Commit(self._bus), self._state
        if len(levels.arcs) > _MAX_ARCS:  # With empty levels, its arc messages are read each time.
            cause = f"it has over {_MAX_ARCS:,} arcs, so it counts only until its messages expire"
            log.warning("activity_levels_not_stored", file=name.spelt(), cause=cause)
            commit.add_state(levels_subject(name), FileLevels())
        elif replace(levels, through=stored.through) != stored or not stored.through:
            commit.add_state(levels_subject(name), levels)
        before, after = arcs_in_levels(name, stored), arcs_in_levels(name, levels)
        # Levels that are ahead of the fence may be from a batch whose end the broker has lost.
        changed = (before.arcs or after.arcs) and (before != after or stored.through > sequence)
        if changed or (was_taken and not stored.through):
            state.pending = sorted({*state.pending, *_days_affected(name.day, days)})
        state.through = sequence
        commit.close_with(ACTIVITY_STATE, state)
        self._sequence = await commit.send(self._sequence, self._rewinds)

    async def _read_arcs(self, name: FileName) -> FileArcs:
        """A file's stored levels, or those of its messages if they are lost, old or too many."""
        await self._pause()
        _, levels = await read_state(self._bus, levels_subject(name), FileLevels)
        if not levels.has_vertical_tec:
            levels = await updated_levels(self._bus, await file_state(self._bus, name), levels)
        return arcs_in_levels(name, levels)

    async def _publish_days(self, days: list[date], names: list[FileName]) -> None:
        """Work out some consecutive days, and commit each as soon as the data has passed it."""
        since, until = _midnight_s(days[0]), _midnight_s(days[-1] + _DAY)
        found, newest = defaultdict[date, list[Activity]](list), None
        needed = files_needed(names, since)
        async for readings in readings_between(needed, self._read_arcs, since, until, self._pause):
            for reading in readings:
                newest = reading.time_utc.timestamp()
                found[reading.time_utc.date()].append(reading)
            while newest and days[0] < utc(newest).date():
                day = days.pop(0)
                await self._publish_day(day, found.pop(day, []), newest)
        is_last_run = days[-1] == self._state.pending[-1]
        for day in days:
            await self._publish_day(day, found.pop(day, []), newest if is_last_run else until)

    async def _publish_day(self, day: date, readings: list[Activity], newest: float | None) -> None:
        """Commit a day's new and changed readings. `newest` is the last time that is pending."""
        state, now, commit = self._state, self._clock(), Commit(self._bus)
        _, stored = await read_state(self._bus, readings_subject(day), DayReadings)
        newest = max([newest or 0, *(each.time_utc.timestamp() for each in state.latest)])
        archival = now - _midnight_s(day + _DAY) > self._live_window_s
        stream = await stream_info(self._bus)
        current = [
            replace(it, simulated=stream.simulated, producer=stream.producer) for it in readings
        ]
        changed = [
            replace(each, latest=each.time_utc.timestamp() >= newest, archival=archival)
            for each in revised(stored.readings, current)
        ]
        for message in changed:
            commit.add([message])
        if changed:
            stored.apply(changed)
            commit.add_state(readings_subject(day), stored)
        note_day(state, day, stored.readings, now)
        commit.close_with(ACTIVITY_STATE, state)
        self._sequence = await commit.send(self._sequence, self._rewinds)


def revised(published: Sequence[Activity], current: Iterable[Activity]) -> list[Activity]:
    """The readings that are new or have changed, in order, each with its next revision.

    One that has lost all its data becomes unknown.
    """
    before = {each.key: each for each in published}
    unknown = dict.fromkeys(("activity", "tec_ratio_north", "tec_ratio_south"))
    after = {it.key: replace(it, level="unknown", arcs=0, sites=(), **unknown) for it in published}
    after |= {each.key: each for each in current}
    changed = []
    for key, new in after.items():
        old = before.get(key)
        if old is None or _values(old) != _values(new):
            changed.append(replace(new, revision=old.revision + 1 if old else 1))
    return sorted(changed, key=lambda each: each.time_utc)


def _values(reading: Activity) -> Activity:
    """A reading without the fields that tell how it was sent."""
    return replace(reading, revision=1, latest=False, archival=False)


def _days_affected(day: date, days: list[date]) -> set[date]:
    """The days whose readings a file of `day` can change. `days` are all that have files.

    Arcs spill into the days beside their file's. And a file ends the last half hour of the data
    before it, however long ago that was.
    """
    near = days[max(0, bisect_left(days, day) - 1) : bisect_left(days, day + _REACH)]
    return {each + offset for each in near for offset in (-_DAY, timedelta(0), _DAY)}


def _midnight_s(day: date) -> float:
    return datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp()


def _first_run(days: list[date]) -> list[date]:
    """The consecutive days with which a sorted list begins."""
    return [day for number, day in enumerate(days) if day == days[0] + number * _DAY]


def note_day(state: ActivityState, day: date, readings: list[Activity], now: float) -> None:
    """Mark a day as done, and take its readings into what alerts and `status` go by."""
    state.pending.remove(day)
    if readings and all(each.time_utc <= readings[-1].time_utc for each in state.latest):
        state.latest = readings[-len(ZONES) :]
    own = [each for each in readings if each.zone == STORM_ZONE]
    state.runs = {
        name: with_day((state.runs or {}).get(name, ()), day, own, threshold)
        for name, threshold in THRESHOLDS.items()
    }
    state.storms = [run for run in state.runs["storm"] if run.is_beyond]
    known = max((it.time_utc.timestamp() for it in own if it.level != "unknown"), default=0)
    if known > state.known:
        state.known, state.heard = known, now
    elif utc(state.known).date() == day:  # The newest data may have been retracted.
        state.known = known or _midnight_s(day) - 1


class ActivityExtra(Extra):
    """Publishes activity as files change."""

    rules = RULES

    def __init__(self, daemon: DaemonState) -> None:
        super().__init__(daemon)

        def by_zone(value: Callable[[Activity], Any]) -> Callable[[], dict[str, Any]]:
            return lambda: {it.zone: value(it) for it in daemon.alerts.context.activity.latest}

        def levels() -> dict[tuple[str, str], bool]:
            newest = dict.fromkeys(ZONES, "unknown") | by_zone(lambda it: it.level)()
            return {(zone, it): it == newest[zone] for zone in ZONES for it in get_args(Level)}

        def tec_ratios() -> dict[str, float]:
            return by_zone(tec_ratios_of)().get(STORM_ZONE) or {}

        gauge = daemon.metrics.registry.gauge
        text = "The newest activity. Absent while unknown."
        gauge("activity", text, by_zone(lambda it: it.activity), "zone")
        gauge("activity_level", "1 for the newest level.", levels, "zone", "level")
        text = "The newest vertical TEC over the usual. Absent if unknown."
        gauge("tec_ratio", text, tec_ratios, "hemisphere")
        times = by_zone(lambda it: it.time_utc.timestamp())
        gauge(
            "activity_timestamp_seconds", "The time of the newest activity's data.", times, "zone"
        )

    def begin_stream(self) -> None:
        daemon = self.daemon
        live_window = daemon.settings.alerts.live_window
        self._engine = ActivityEngine(daemon.bus, daemon.alerts.statuses, live_window, daemon.now)

    async def run(self) -> None:
        await self._engine.run(self.daemon.settings.alerts.interval, lambda: self.daemon.is_busy())

    async def run_once(self) -> None:
        await self._engine.run_once()

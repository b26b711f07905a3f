"""Lives through one history, step by step, and shrinks one that fails."""

import asyncio
import random
from collections import Counter, defaultdict, deque
from typing import NamedTuple

import structlog
from msgspec.structs import replace

from tests.soak.history import DAY, HOUR, MINUTE, History
from tests.soak.oracle import CheckFailedError, Oracle, cure_of
from tests.soak.simulated import SimulatedRig
from tests.soak.timeline import Timeline
from tests.support.virtual_time import run_virtually

_START_UP_ROUNDS_S = (2, 10, 10 * MINUTE)  # To look at a daemon while it catches up.


class Result(NamedTuple):
    history: History
    faults: list[str]  # Their kinds.
    pages: list[tuple[float, str, str]]  # Time, kind and key.
    counts: Counter
    check: int = 0  # The one that has failed.
    failure: str = ""
    failed_day: float = 0


class Archive:
    """What the archive lists at the time to which it has last been advanced."""

    def __init__(self, timeline, on_change):
        self.days = defaultdict(dict)  # By day and name: the file's spelling, time and copy.
        self.is_down = False
        self.listeners = [on_change]
        self._changes, self._outages = deque(timeline.changes), timeline.outages
        self._now = 0

    def advance(self, now):
        if now == self._now:
            return
        self._now, self.is_down = now, any(begin <= now < end for begin, end in self._outages)
        while self._changes and self._changes[0].time <= now:
            time, name, copy = change = self._changes.popleft()
            if copy:
                self.days[name.day][name] = name.spelt(), time, copy
            else:
                del self.days[name.day][name]
            for listener in self.listeners:
                listener(change)


async def live(history, rig_type=SimulatedRig, oracle_type=Oracle):
    """Run a history until its end, or until a check fails."""
    random.seed(history.seed)  # The package's jitter.
    timeline = Timeline(history)
    oracle, failure = oracle_type(timeline), ()
    archive = Archive(timeline, oracle.archive_changed)
    rig = rig_type(history, archive, oracle)
    try:
        async with rig.open(), asyncio.TaskGroup() as tasks:
            await _Operator(history, archive, oracle, rig, tasks).run()
    except* CheckFailedError as errors:
        error = errors
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        failure = error.check, str(error), (error.now - history.time(0)) / DAY
    pages = [(page.time, page.alert.kind, page.alert.key) for page in oracle.pages]
    faults = [fault.event.kind for fault in timeline.faults if fault.event in history.events]
    return Result(history, faults, pages, oracle.counts, *failure)


def simulate(history, **options):
    """Run a history on the virtual clock, with no log."""
    before = structlog.get_config()
    structlog.configure(processors=[], logger_factory=structlog.ReturnLoggerFactory())
    try:
        return run_virtually(live(history, **options))
    finally:
        structlog.configure(**before)


class _Operator:
    """Starts and stops the replicas, and once a day runs any backfill that `status` advises."""

    def __init__(self, history, archive, oracle, rig, tasks):
        self._history, self._archive, self._oracle = history, archive, oracle
        self._rig, self._tasks = rig, tasks
        self._running, self._stopped_at = [], None
        self._stops = [
            (history.time(event.day), history.time(event.day + event.days), event.kind)
            for event in history.events
            if event.kind in ("stop", "kill", "long_stop", "restart")
        ]

    async def run(self):
        history, rig, cure_at = self._history, self._rig, 0
        while rig.now() < history.time(history.days):
            self._archive.advance(rig.now())
            await self._start_and_stop()
            for replica in self._running:
                await rig.run_rules(replica)
            self._archive.advance(rig.now())
            await self._oracle.check(rig.now(), bool(self._running), self._stopped_at, rig.status)
            if rig.now() >= cure_at and self._running and not self._archive.is_down:
                cure_at = rig.now() + 0.9 * DAY
                await self._cure()
            await rig.pass_time(history.poll_h * HOUR)
        for replica in self._running:
            await rig.stop(replica, killed=False)

    async def _start_and_stop(self):
        """A stop that begins between two steps begins at the second, however short it is."""
        rig, now = self._rig, self._rig.now()
        begun = [(until, kind) for since, until, kind in self._stops if since <= now]
        self._stops = [each for each in self._stops if each[1] > now]
        for replica in range(self._history.replicas):
            own = [(until, kind) for until, kind in begun if kind != "restart" or replica == 0]
            if own and replica in self._running:
                await rig.stop(replica, killed=own[0][1] == "kill")
                self._running.remove(replica)
                self._stopped_at = None if self._running else now
            if self._history.replicas == 1:
                own = [(until, kind) for until, kind in own if kind != "restart"]
            if replica not in self._running and all(until <= now for until, _ in own):
                rig.start(replica, self._tasks)
                await rig.run_rules(replica)
                self._running.append(replica)
                self._stopped_at = None
                for wait_s in _START_UP_ROUNDS_S:
                    await rig.pass_time(wait_s)
                    await rig.run_rules(replica)
                    await self._oracle.check_files(rig.now(), None, rig.status)

    async def _cure(self):
        if self._oracle.may_need_an_operator:
            for cure in filter(None, map(cure_of, (await self._rig.status())[1])):
                await self._rig.backfill(*cure)


def shrink(result):
    """The result of a simpler history that fails the same check, of which no part can go."""
    while True:
        before = result.history
        for simplify in (_end_sooner, _without_an_event, _without_a_satellite, _plainer):
            tried = 0
            while candidates := list(simplify(result))[tried:]:
                if (simpler := simulate(candidates[0])).check == result.check:
                    result = simpler
                else:
                    tried += 1
        if result.history == before:
            return result


def _end_sooner(result):
    history, days = result.history, int(result.failed_day) + 2
    if days < history.days:
        yield replace(
            history, days=days, events=tuple(it for it in history.events if it.day < days)
        )


def _without_an_event(result):
    events = result.history.events
    for index in range(len(events)):
        yield replace(result.history, events=events[:index] + events[index + 1 :])


def _without_a_satellite(result):
    """The first satellite stays, as the one that never retires."""
    history = result.history
    for name in list(history.lags_h)[1:]:
        lags_h = {each: lag_h for each, lag_h in history.lags_h.items() if each != name}
        yield replace(history, lags_h=lags_h)


def _plainer(result):
    for field, value in (("replicas", 1), ("fin_lag_days", 0)):
        if getattr(result.history, field) != value:
            yield replace(result.history, **{field: value})

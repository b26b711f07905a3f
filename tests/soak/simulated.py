"""The real reconciler, version rules, alert rules and status, on a virtual clock with no I/O.

Only the broker and the web server are stand-ins. `real.py` has the same methods with both.
"""

import asyncio
import contextlib
import random
from functools import cache, lru_cache
from itertools import repeat
from types import SimpleNamespace
from unittest import mock

import msgspec
from msgspec.structs import replace

from dstec.config import AlertSettings, Period, RemoteSettings, Seconds
from dstec.daemon.alerts.engine import AlertEngine, Snapshot
from dstec.daemon.alerts.lifecycle import step
from dstec.daemon.ingest.pipeline import arrival_of, outcome_of
from dstec.daemon.sources.archive.protocols import Download, ListedFile
from dstec.daemon.sources.archive.reconciler import Reconciler
from dstec.daemon.sources.archive.schedule import Rates, days_between
from dstec.daemon.sources.source import NotTakenError, SourceTracker
from dstec.daemon.status.problems import is_well
from dstec.daemon.status.report import status_of
from dstec.errors import FileRefusedError
from dstec.formats.arcs import transition
from dstec.formats.arcs.ledger import apply_verdict, report
from dstec.formats.arcs.memory_stream import MemoryStream as MemoryFile
from dstec.formats.arcs.verdict import judge, judge_unread
from dstec.formats.parsing.names import FileName, day_folder
from dstec.formats.parsing.parser import parse
from dstec.formats.state import load_state
from dstec.stream.bus.connection import Stored
from dstec.stream.state.alerts import AlertState
from dstec.stream.state.archives import unfetched
from dstec.stream.state.runners import Runners, SourceKind
from dstec.stream.state.subjects import status_subject
from dstec.stream.state.tables import Statuses
from tests.soak.files import bytes_of
from tests.soak.history import HOUR
from tests.support.holdings import MemoryStream

LABEL = "http://archive.test"

_ROUNDS_IN_MID_DELIVERY = 0.1


def settings_of(history):
    """The rules run once a poll, so the two waits that must outlast some polls are raised too."""
    poll = Period(history.poll_h * HOUR)
    remote = RemoteSettings(
        poll=poll,
        fin_poll=Period(history.fin_poll_h * HOUR),
        nrt_days=history.nrt_days,
        fin_days=history.fin_days,
        catch_up_days=history.catch_up_days,
        products=history.products,
    )
    return remote, AlertSettings(
        interval=poll, gap_confirm=Seconds(2.5 * poll), recover_after=Seconds(3 * poll)
    )


@lru_cache(maxsize=8192)
def _parsed(day, data):
    """Many files have the same bytes, and parsing would take a third of a run."""
    return parse(FileName(day, "NRT", "H2C").spelt(), [data])


def _no_summaries(*arguments):
    return repeat(SimpleNamespace(flags=(), site=None, irregularity=None))


@cache
def _folder(day):
    return f"{LABEL}/{day_folder(day)}/"


class _Remote:
    """One process's view of the archive."""

    def __init__(self, archive, health, clock):
        self._archive, self._health, self._clock = archive, health, clock

    def folder(self, day):
        return _folder(day)

    def doubt(self):
        return None

    def _days(self):
        self._archive.advance(self._clock())
        if self._archive.is_down:
            raise NotTakenError("HTTP 503")
        return self._archive.days

    async def list_day(self, day):
        folder = self.folder(day)
        entries = [
            ListedFile(name, it[0], folder + it[0]) for name, it in self._days()[day].items()
        ]
        self._health.found_in(folder, {entry.place for entry in entries})
        return entries

    async def fetch(self, entry, seen):
        _, modified, copy = self._days()[entry.name.day].get(entry.name, (None, 0, None))
        if not copy or copy.flaw == "dead_link":
            return "absent"
        if seen and seen.validators == {"modified": modified}:
            return "unchanged"
        await asyncio.sleep(random.uniform(0, 3))  # So that downloads overtake each other.
        return Download(bytes_of(entry.name.day, copy), modified // 1, {"modified": modified})

    async def find_newest(self, product, last):
        listed = self._days()
        days = (day for day in listed if day <= last)
        found = (day for day in days if any(name.product == product for name in listed[day]))
        return max(found, default=None)


class _Statuses(Statuses):
    """The table that replicas read, which drops the details of old days."""

    def store(self, status):
        self._take(
            Stored(self.position + 1, status_subject(status.name), msgspec.json.encode(status))
        )
        return self.get(status.name)


class SimulatedRig:
    """A stream, and the processes that use it. It must run on a `VirtualLoop`."""

    def __init__(self, history, archive, oracle):
        self._history, self._archive, self._oracle = history, archive, oracle
        self._remote_settings, self._settings = settings_of(history)
        self._start, self._loop = history.start, asyncio.get_running_loop()
        self._stream, self._table = MemoryStream(self.now), _Statuses(None)
        self._stream.progress.label = LABEL
        self._table.bridge_s = self._settings.gap_after
        self._files = {}
        self._alert_state, self._runners = (
            msgspec.json.encode(AlertState()),
            msgspec.json.encode(Runners()),
        )
        self._reader = AlertEngine(self._settings)
        self._replicas = {}

    @contextlib.asynccontextmanager
    async def open(self):
        """Arc messages, which take most of a file's time and decide no version, are left out."""
        with mock.patch.object(transition, "summaries", _no_summaries):
            yield

    def now(self):
        return self._start + self._loop.time()

    async def pass_time(self, seconds):
        await asyncio.sleep(seconds)

    def start(self, replica, tasks):
        async def take(version, refetch):
            outcome = self._take(version, self._settings.live_window)
            if random.random() < _ROUNDS_IN_MID_DELIVERY:
                self._round(replica)
            return outcome

        reconciler, health = self._reconciler(take, self._remote_settings)
        engine = AlertEngine(self._settings, self._remote_settings)
        self._replicas[replica] = tasks.create_task(reconciler.run()), reconciler, health, engine

    async def stop(self, replica, killed):
        task, _, _, engine = self._replicas.pop(replica)
        task.cancel()
        if engine.heartbeat and not killed:
            engine.heartbeat.sign_out(runners := load_state(self._runners, Runners), self.now())
            self._runners = msgspec.json.encode(runners)

    async def run_rules(self, replica):
        self._round(replica)

    async def status(self):
        context = self._reader.look(self._snapshot(), self.now(), role="status")
        problems = status_of(context, None).problems
        return 0 if is_well(problems) else 1, problems

    async def backfill(self, product, first, last):
        async def take(version, refetch):
            return self._take(version, 0) if version.name.product == product else "known"

        reconciler, _ = self._reconciler(take, self._remote_settings)
        await reconciler.take_days(days_between(first, last))

    def _reconciler(self, take, settings):
        health = SourceTracker.start(SourceKind.ARCHIVE, LABEL, self.now())
        remote, holdings = _Remote(self._archive, health, self.now), self._stream.holdings()
        return Reconciler(remote, holdings, take, Rates.of(settings), health, self.now), health

    def _take(self, version, live_window_s):
        name, arrival = version.name, arrival_of(version, self.now(), live_window_s)
        file = self._files.get(name) or self._files.setdefault(name, MemoryFile(name))
        if verdict := judge_unread(file.checkpoint, arrival):
            content = None
        else:
            try:
                content = replace(_parsed(name.day, version.data), name=name)
            except FileRefusedError as error:
                content, verdict = None, judge(file.checkpoint, error, arrival)
        known, before = len(file.records), msgspec.json.encode(file.checkpoint.status)
        if content:
            verdict = file.take(content, arrival)
        else:
            apply_verdict(file.checkpoint, verdict, None, arrival, None)
        message = verdict.report and report(
            file.checkpoint, verdict, content, arrival, detected=0, now=0, simulated=True
        )
        self._oracle.hear_records(name, file.records[known:])
        if msgspec.json.encode(file.checkpoint.status) != before:
            status = self._stream.statuses[name] = self._table.store(file.checkpoint.status)
            self._stream.log.append(status)
        return outcome_of(version, verdict, message or None)

    def _snapshot(self):
        state, runners = (
            load_state(self._alert_state, AlertState),
            load_state(self._runners, Runners),
        )
        left = unfetched([self._stream.progress], self._stream.statuses.get)
        return Snapshot(state, runners, self._table.since, unfetched=left)

    def _round(self, replica):
        _, reconciler, health, engine = self._replicas[replica]
        stream = self._snapshot()
        for alert in step(engine.look(stream, self.now(), [health], "daemon", reconciler.busy)):
            self._oracle.hear_alert(alert)
        self._alert_state = msgspec.json.encode(stream.state)
        if engine.signed_in:
            self._runners = msgspec.json.encode(stream.runners)

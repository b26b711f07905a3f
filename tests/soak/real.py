"""The methods of `SimulatedRig`, with a real broker, a real HTTP server and the whole pipeline.

The clock runs at its usual pace, and jumps ahead whenever no request is on its way.
"""

import asyncio
import contextlib
import inspect
import time
from unittest import mock

from yarl import URL

from dstec.config import NatsSettings, Period, Settings
from dstec.daemon.alerts.monitor import Monitor
from dstec.daemon.ingest.pipeline import Pipeline, policy_of
from dstec.daemon.metrics import Metrics
from dstec.daemon.sources.archive.holdings import StreamHoldings
from dstec.daemon.sources.archive.reconciler import Reconciler
from dstec.daemon.sources.archive.schedule import Rates, days_between
from dstec.daemon.sources.archive.web import WebArchive
from dstec.daemon.sources.http import Tree, label_of, open_http
from dstec.daemon.sources.source import SourceTracker
from dstec.daemon.status.problems import is_well
from dstec.daemon.status.report import status_of
from dstec.formats.parsing.names import FileName, day_folder
from dstec.messages import Alert, Record, decode
from dstec.stream.bus.access import prepare_to_write
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.reader import Reader
from dstec.stream.state.runners import SourceKind
from tests.soak.files import bytes_of
from tests.soak.run import live
from tests.soak.simulated import settings_of
from tests.support.archive import ScriptedArchive

_IDLE_TURNS = 20  # Of the event loop, with no request, after which every task is asleep.


def run_really(history, broker_url):
    """Run a history against a broker, and give its result."""
    with asyncio.Runner(loop_factory=_JumpingLoop) as runner:
        return runner.run(live(history, lambda *parts: _RealRig(broker_url, *parts)))


class _JumpingLoop(asyncio.SelectorEventLoop):
    jumped_s = 0.0

    def time(self):
        return super().time() + self.jumped_s


class _Counted:
    """Stands for an object, and counts the calls of its async methods that have not returned."""

    def __init__(self, target, calls):
        self._target, self._calls = target, calls

    def __getattr__(self, name):
        method = getattr(self._target, name)

        async def counted(*arguments):
            self._calls.append(name)
            try:
                return await method(*arguments)
            finally:
                self._calls.remove(name)

        return counted if inspect.iscoroutinefunction(method) else method


class _RealRig:
    def __init__(self, broker_url, history, archive, oracle):
        self._history, self._oracle = history, oracle
        self._archive, self._server = archive, ScriptedArchive()
        self._remote_settings, self._settings = settings_of(history)
        self._bus = Bus(NatsSettings(url=broker_url, timeout=Period(60)))
        self._loop = asyncio.get_running_loop()
        self._offset_s = history.start - self._loop.time()
        self._calls, self._replicas, self._heard = [], {}, 0
        archive.listeners.append(self._serve)

    @contextlib.asynccontextmanager
    async def open(self):
        with mock.patch.object(time, "time", self.now):
            async with self._server, contextlib.AsyncExitStack() as stack:
                stack.push_async_callback(self._bus.close)
                await prepare_to_write(self._bus, patient=False)
                self._reader = Monitor(self._bus, self._settings, clock=self.now)
                yield

    def now(self):
        return self._offset_s + self._loop.time()

    async def pass_time(self, seconds):
        """Jump a tenth further, which is a poll's jitter, so that each step has one poll."""
        await self._until_idle()
        self._loop.jumped_s += 1.1 * seconds
        self._archive.advance(self.now())
        self._server.outage = "500" if self._archive.is_down else None
        await self._until_idle()

    def start(self, replica, tasks):
        monitor = Monitor(self._bus, self._settings, self._remote_settings, clock=self.now)
        health = SourceTracker.start(SourceKind.ARCHIVE, label_of(self._server.url), self.now())
        reconcilers = []

        async def follow():
            async with self._reconciler(monitor, health, self._settings.live_window) as reconciler:
                reconcilers.append(reconciler)
                self._calls.remove("start")
                await reconciler.run()

        self._calls.append("start")
        self._replicas[replica] = tasks.create_task(follow()), reconcilers, health, monitor

    async def stop(self, replica, killed):
        task, _, _, monitor = self._replicas.pop(replica)
        task.cancel()
        if not killed:
            await monitor.sign_out()

    async def run_rules(self, replica):
        _, reconcilers, health, monitor = self._replicas[replica]
        await monitor.evaluate([health], "daemon", all(each.busy for each in reconcilers))
        await self._listen()

    async def status(self):
        problems = status_of(await self._reader.look(), None).problems
        return 0 if is_well(problems) else 1, problems

    async def backfill(self, product, first, last):
        health = SourceTracker.start(SourceKind.ARCHIVE, label_of(self._server.url), self.now())
        async with self._reconciler(self._reader, health, 0) as reconciler:
            await reconciler.take_days(days_between(first, last))

    @contextlib.asynccontextmanager
    async def _reconciler(self, monitor, health, live_window_s):
        url, settings = self._server.url, self._remote_settings
        policy = policy_of(Settings(), once=False, force=False)
        pipeline = Pipeline(self._bus, policy, Metrics(), live_window_s, self.now)
        holdings = StreamHoldings(self._bus, monitor.statuses, health.label, patient=True)
        async with open_http(URL(url), settings) as http:
            remote = WebArchive(Tree(url, http), settings, health)
            remote, holdings, pipeline = (
                _Counted(each, self._calls) for each in (remote, holdings, pipeline)
            )
            yield Reconciler(remote, holdings, pipeline.take, Rates.of(settings), health, self.now)

    def _serve(self, change):
        name = change.name
        if change.copy:
            self._server.put(name.spelt(), bytes_of(name.day, change.copy), change.time)
        else:
            del self._server.files[f"/dstec/{day_folder(name.day)}/{name.spelt()}"]

    async def _until_idle(self):
        """Wait for the requests to end, and for the broker to answer any ping."""
        turns = 0
        while turns < _IDLE_TURNS:
            await asyncio.sleep(0.001 if self._calls else 0)
            turns = 0 if self._calls else turns + 1
            if turns == _IDLE_TURNS // 2:
                await self._bus.client.flush(60)

    async def _listen(self):
        """Hand the oracle what a subscriber would get."""
        subjects = ["dstec.record.>", "dstec.alert.>"]
        async for stored in Reader(self._bus, subjects, after=self._heard).stored():
            self._heard, message = stored.sequence, decode(stored.payload)
            if isinstance(message, Alert):
                self._oracle.hear_alert(message)
            elif isinstance(message, Record):
                name = FileName(message.epoch_gpst.date(), message.product, message.satellite)
                self._oracle.hear_records(name, [message])

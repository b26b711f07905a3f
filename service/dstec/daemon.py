"""`dstec run`: the parts, wired together. Each is a task of one group, so none dies unseen."""

import asyncio
import contextlib
import os
import time
from collections.abc import Callable
from pathlib import Path

import structlog
from msgspec.structs import replace

from dstec.alerts.delivery import Delivery
from dstec.alerts.monitor import Monitor
from dstec.alerts.notifiers import notifiers_of
from dstec.arcs.checkpoint import FileStatus
from dstec.arcs.transition import Policy
from dstec.bus.access import open_bus, prepare_to_write
from dstec.bus.connection import NO_STREAM, JetStreamError
from dstec.bus.stream import stream_info
from dstec.errors import BrokerError, DstecError
from dstec.ingest.pipeline import Pipeline
from dstec.ingest.policy import policy_of
from dstec.metrics import Metrics
from dstec.scorer import Scorer, score_table
from dstec.settings import Settings
from dstec.sources.drop import DropFolder
from dstec.sources.remote import RemoteDirectory
from dstec.sources.source import Source
from dstec.version import __version__
from dstec.vitals import Vitals
from dstec.web.server import serve_http
from dstec.web.tracks import Tracks
from dstec.wording import without_secrets

log = structlog.get_logger()

_LONGEST_CATCH_UP_S = 900  # After this, a backlog no longer holds alerts back.


class _StreamReplacedError(Exception):
    """Everything that the daemon remembers was about the stream that has gone."""


async def run_once(settings: Settings, force: bool) -> bool:
    """Take what is there now. False if a file was refused or a source could not be read."""
    policy = policy_of(settings, once=True, force=force)
    settings = _with_a_source(settings, once=True)
    async with open_bus(settings, "once") as bus:
        await prepare_to_write(bus, patient=False)
        return await _Parts(Vitals(settings, bus, Metrics()), policy).run_once()


async def run_forever(settings: Settings, on_start: Callable[[str, str | None], None]) -> None:
    """`on_start` is given the broker's address and the page's."""
    policy = policy_of(settings, once=False, force=False)
    settings = _with_a_source(settings, once=False)
    async with open_bus(settings, "daemon") as bus:
        vitals = Vitals(settings, bus, Metrics())
        tracks = Tracks(vitals)
        async with serve_http(vitals, tracks) as page, asyncio.TaskGroup() as tasks:
            sources = [settings.drop.path, *map(without_secrets, settings.remote.url)]
            sources = [each for each in sources if each]
            log.info("started", version=__version__, nats=bus.label, http=page, sources=sources)
            on_start(bus.label, page)
            tasks.create_task(vitals.measure_loop_lag())
            tasks.create_task(_log_summaries(vitals))
            while True:
                vitals.stream_answers, vitals.last_round = False, None
                vitals.stream = await prepare_to_write(bus, patient=True)
                try:
                    await _Parts(vitals, policy).run(tracks)
                except* _StreamReplacedError:
                    log.error("stream_replaced", action="taking every file again")


def _with_a_source(settings: Settings, once: bool) -> Settings:
    named = settings.drop.path
    if not named and not settings.remote.url:
        settings = replace(settings, drop=replace(settings.drop, path="drop"))
    folder = Path(settings.drop.path).expanduser()
    if settings.drop.path and not os.path.isdir(folder):  # noqa: PTH112  It never raises.
        if os.path.isfile(folder) or (once and named):  # noqa: PTH113
            raise DstecError(f"the drop folder {folder} is not there, or is not a folder")
        with contextlib.suppress(OSError):  # The source reports it, and waits for it.
            folder.mkdir(parents=True)
    return settings


async def _log_summaries(vitals: Vitals) -> None:
    while True:
        await asyncio.sleep(vitals.settings.log.summary_every)
        (log.info if vitals.ready else log.error)(
            "summary",
            **vitals.metrics.end_period(),
            alerts_firing=len(vitals.alerts.firing()),
            broker_connected=vitals.bus.connected,
        )


class _Parts:
    """All that depends on one stream."""

    def __init__(self, vitals: Vitals, policy: Policy) -> None:
        settings, bus, metrics = vitals.settings, vitals.bus, vitals.metrics
        self._vitals = vitals
        self._once = policy.once
        self._pipeline = Pipeline(bus, policy, metrics, settings.alerts.live_window)
        self._monitor = Monitor(bus, settings.alerts)
        self._scores = score_table(bus)
        self._deliveries = [Delivery(bus, each, metrics) for each in notifiers_of(settings.notify)]
        self._scorer = None
        if settings.score.maps:
            self._scorer = Scorer(bus, settings.score, self._monitor.statuses, self._scores)
        take = self._pipeline.take
        self._sources: list[Source] = [
            RemoteDirectory(url, settings.remote, take, self._statuses)
            for url in settings.remote.url
        ]
        if settings.drop.path:
            self._sources.append(DropFolder(settings.drop, take))
        vitals.sources = [source.health for source in self._sources]

    async def run_once(self) -> bool:
        async with asyncio.TaskGroup() as tasks:
            for source in self._sources:
                tasks.create_task(source.run_once())
        for delivery in self._deliveries:
            await delivery.register()
        await self._monitor.evaluate(self._vitals.sources, once=True)
        for delivery in self._deliveries:
            await delivery.drain()
        if self._scorer:
            await self._scorer.run_once()
        outcomes = self._pipeline.outcomes
        del outcomes["pending"]
        log.info("finished", files=dict(outcomes), published=dict(self._vitals.metrics.published))
        return not outcomes["refused"] and not any(each.failure for each in self._vitals.sources)

    async def run(self, tracks: Tracks) -> None:
        async with asyncio.TaskGroup() as tasks:
            for source in self._sources:
                tasks.create_task(source.run())
            tasks.create_task(self._pipeline.complete_quiet_arcs())
            tasks.create_task(tracks.run(self._statuses))
            if self._scorer:
                tasks.create_task(self._scorer.run())
            await self._watch(tasks)

    async def _watch(self, tasks: asyncio.TaskGroup) -> None:
        vitals, unregistered = self._vitals, list(self._deliveries)
        calm_at = time.monotonic()
        while True:
            busy = self._pipeline.busy or any(source.busy for source in self._sources)
            try:
                await self._check_stream()
                while unregistered:  # Before any alert is raised, or it would not be kept.
                    await unregistered[0].register()
                    tasks.create_task(unregistered.pop(0).run())
                catching_up = busy and time.monotonic() - calm_at < _LONGEST_CATCH_UP_S
                situation = await self._monitor.evaluate(vitals.sources, catching_up=catching_up)
                vitals.survey, vitals.alerts = situation.survey, situation.state
                vitals.scores = [state.score for state in await self._scores.refresh()]
            except BrokerError as error:
                if vitals.stream_answers:
                    log.error("stream_unavailable", cause=str(error))
                vitals.stream_answers = busy = False
            else:
                vitals.stream_answers = True
            vitals.last_round = time.monotonic()
            calm_at = calm_at if busy else vitals.last_round
            await asyncio.sleep(vitals.settings.alerts.interval)

    async def _check_stream(self) -> None:
        vitals = self._vitals
        await vitals.bus.connect(vitals.settings.nats.timeout)
        try:
            stream = await stream_info(vitals.bus)
        except JetStreamError as error:
            if error.code == NO_STREAM:
                raise _StreamReplacedError from None
            raise
        before = vitals.stream or stream
        # One that has gone back was restored from a backup.
        if stream.identity != before.identity or stream.last_sequence < before.last_sequence:
            raise _StreamReplacedError
        vitals.stream = stream

    async def _statuses(self) -> list[FileStatus]:
        while True:
            try:
                return await self._monitor.statuses.refresh()
            except BrokerError:
                if self._once:
                    raise
                await asyncio.sleep(1)

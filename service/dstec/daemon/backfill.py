"""`dstec backfill`: past days, from an archive or a folder, through the daemon's own pipeline."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from dstec.base.blocking import off_loop
from dstec.config import Settings
from dstec.daemon.alerts.monitor import Monitor
from dstec.daemon.extra import Extras, rules_with
from dstec.daemon.ingest.pipeline import Pipeline
from dstec.daemon.metrics import Metrics
from dstec.daemon.one_off import one_off
from dstec.daemon.sources.archive.holdings import StreamHoldings
from dstec.daemon.sources.archive.protocols import Holdings
from dstec.daemon.sources.archive.web import ArchiveSource, is_wanted
from dstec.daemon.sources.drop import DropFolder
from dstec.daemon.sources.http import label_of
from dstec.daemon.sources.source import Outcome, Refetch, Take, Version
from dstec.errors import DstecError
from dstec.formats.parsing.names import FileName
from dstec.stream.bus.connection import Bus
from dstec.stream.state.archives import ALL_PROGRESS, Progress
from dstec.stream.state.audit import forget_vanished
from dstec.stream.state.stored_file import file_state, read_file
from dstec.stream.state.tables import StateTable, Statuses, change_state

Difference = Literal["missing", "changed", "lost", "expired", "refused", "unfinished", "withheld"]


class Backfill(Struct):
    """The days to read, and where. `on_progress` is given each day as it is reached."""

    settings: Settings
    origin: str | Path
    days: list[date]
    on_progress: Callable[[date], None] = lambda day: None

    def wants(self, name: FileName) -> bool:
        in_range = self.days[0] <= name.day <= self.days[-1]
        return in_range and is_wanted(name, self.settings.remote)


class OriginFiles(Struct):
    """What the origin had for the days."""

    files: dict[FileName, str] = {}  # As each is spelt there.
    missing: list[date] = []
    failed: list[date] = []
    errors: list[str] = []


class Summary(Struct):
    """What a backfill has published."""

    found: OriginFiles
    files: Counter[Outcome]
    records: int
    arcs: int
    left_out: dict[Outcome, list[str]]  # The files that were not published whole.


async def publish(job: Backfill, force: bool, extras: Extras) -> Summary:
    """Take every file of the days, and publish what the stream lacks of it."""
    await _check_origin(job)
    metrics, left_out = Metrics(), defaultdict[Outcome, list[str]](list)
    async with one_off(job.settings, "once") as run:
        pipeline = Pipeline(run.bus, run.policy_for_chosen_files(force), metrics, live_window_s=0)

        async def take(version: Version, refetch: Refetch) -> Outcome:
            outcome = await pipeline.take(version, refetch)
            if outcome in ("refused", "unfinished", "stale", "withheld"):
                left_out[outcome].append(version.file)
            return outcome

        found = await _read(
            job, take, StreamHoldings(run.bus, Statuses(run.bus), label_of(str(job.origin)))
        )
        await run.run_extras(extras)
        await Monitor(run.bus, run.settings.alerts, rules=rules_with(extras)).evaluate(
            role="backfill"
        )
        await run.index_files()
    del pipeline.outcomes["pending"]
    published = metrics.published
    return Summary(found, pipeline.outcomes, published["records"], published["arcs"], left_out)


async def compare(job: Backfill) -> tuple[OriginFiles, dict[str, Difference]]:
    """Find the files of the days that the stream does not hold as they are."""
    await _check_origin(job)
    digests = defaultdict[FileName, set[str]](set)

    async def take(version: Version, refetch: Refetch) -> Outcome:
        digests[version.name].add(version.digest)
        return "known"

    async with one_off(job.settings, "once") as run:
        found, differences = await _read(job, take, Holdings()), {}
        for name, file in sorted(found.files.items()):
            if difference := await _difference(run.bus, name, digests[name]):
                differences[file] = difference
    return found, differences


async def _difference(bus: Bus, name: FileName, digests: set[str]) -> Difference | None:
    """How the stream's copy of a file differs. `digests` are those of the origin's copies."""
    state = await file_state(bus, name)
    status, checkpoint = state.status, state.checkpoint
    if not (state.sequence or state.status_sequence):
        return "missing"
    known = {checkpoint.whole_digest, *(offer.digest for offer in status.offers)}
    if status.problem and digests - known:
        return "refused" if status.refused_since else "unfinished"
    if digests - known or not state.between_versions:
        return "changed"
    if any(offer.withheld and offer.digest in digests for offer in status.offers):
        return "withheld"
    condition = (await read_file(bus, state)).condition
    return None if condition == "whole" else condition


async def dismiss(job: Backfill) -> int:
    """Stop reporting the days' files that are unfetched, or went with the store. Gives how many."""
    label, dismissed = label_of(str(job.origin)), set[FileName]()

    def change(progress: Progress) -> None:
        for name in filter(job.wants, progress.undismissed()):
            if not statuses.get(name):
                progress.dismiss(name)
                dismissed.add(name)

    async with one_off(job.settings, "once", make_stream=False) as run:
        table = StateTable(run.bus, ALL_PROGRESS, Progress)
        await table.catch_up()
        await (statuses := Statuses(run.bus)).catch_up()
        for subject, (_, progress) in table.rows.items():
            if progress.label == label:
                await change_state(run.bus, subject, Progress, change)
        dismissed.update(await forget_vanished(run.bus, job.wants))
    return len(dismissed)


async def _check_origin(job: Backfill) -> None:
    if isinstance(job.origin, Path):
        with contextlib.suppress(OSError):  # The reading reports it.
            if not await off_loop(job.origin.absolute(), job.origin.is_dir):
                raise DstecError(f"{job.origin} is neither an http(s) address nor a folder")


async def _read(job: Backfill, take: Take, holdings: Holdings) -> OriginFiles:
    """Offer the files of the days to `take`. An archive stores their validators in `holdings`."""
    settings, found = job.settings, OriginFiles()

    async def take_wanted(version: Version, refetch: Refetch) -> Outcome:
        if not job.wants(version.name):  # It lies in another day's folder.
            return "known"
        found.files[version.name] = version.file
        job.on_progress(version.name.day)
        return await take(version, refetch)

    if isinstance(job.origin, Path):
        folder = DropFolder(replace(settings.drop, path=str(job.origin)), take_wanted)
        await folder.run_once(job.wants)
        health = folder.health
    else:
        source = ArchiveSource(job.origin, settings.remote, take_wanted, holdings)
        async with source.open() as reconciler:
            found.failed = await reconciler.take_days(job.days)
        health = source.health
    accounted = {*found.failed, *(name.day for name in found.files)}
    found.missing = [day for day in job.days if day not in accounted]
    ignored = (f"{name}: its name is not understood" for name in health.ignored)
    found.errors = [*health.failing, *ignored]
    return found

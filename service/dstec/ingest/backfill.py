"""`dstec backfill`: past days, from an archive or a folder, through the daemon's own pipeline."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from datetime import date
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from dstec.alerts.monitor import Monitor, thresholds_in_force
from dstec.bus.access import open_bus, prepare_to_write
from dstec.config.settings import Settings
from dstec.errors import DstecError
from dstec.ingest.one_off import OneOff
from dstec.ingest.pipeline import Pipeline, policy_of
from dstec.parsing.names import FileName
from dstec.sources.archive.reader import is_wanted, open_archive
from dstec.sources.archive.sweep import Sweep
from dstec.sources.drop.source import DropFolder
from dstec.sources.source import Outcome, Refetch, Version
from dstec.telemetry.metrics import Metrics


class Summary(Struct):
    files: Counter[Outcome]
    records: int
    arcs: int
    missing: list[date]
    failed: list[date]
    left_out: dict[Outcome, list[str]]  # The files that were not published whole.
    errors: list[str]


async def backfill(
    settings: Settings,
    origin: str | Path,
    days: list[date],
    force: bool,
    on_progress: Callable[[date], None],
) -> Summary:
    """`on_progress` is given each day as it is reached."""
    if isinstance(origin, Path) and not origin.is_dir():
        raise DstecError(f"{origin} is neither an http(s) address nor a folder")
    metrics, found, left_out = Metrics(), set(), defaultdict[Outcome, list[str]](list)
    async with open_bus(settings, "once") as bus:
        await prepare_to_write(bus, patient=False)
        alerts = await thresholds_in_force(bus, settings.alerts)
        policy = policy_of(replace(settings, alerts=alerts), once=True, force=force)
        # Arcs of today's file are still growing, and are left for the daemon to complete.
        policy = replace(policy, complete_all=False, restore=True)
        pipeline = Pipeline(bus, policy, metrics, live_window_s=0)

        async def take(version: Version, refetch: Refetch) -> Outcome:
            outcome = await pipeline.take(version, refetch)
            found.add(version.name.day)
            if outcome in ("refused", "unfinished", "stale", "withheld"):
                left_out[outcome].append(version.file)
            on_progress(version.name.day)
            return outcome

        def wanted(name: FileName) -> bool:
            return days[0] <= name.day <= days[-1] and is_wanted(name, settings.remote)

        if isinstance(origin, Path):
            folder = DropFolder(replace(settings.drop, path=str(origin)), take)
            await folder.run_once(wanted)
            health, failed = folder.health, set[date]()
        else:
            async with open_archive(origin, settings.remote, take) as archive:
                health = archive.health
                sweep = Sweep(archive, health, time.time)
                await sweep.run(days, wanted, on_progress)
            failed = sweep.failed
        await OneOff(bus, replace(settings, alerts=alerts)).publish_activity()
        await Monitor(bus, alerts).evaluate(role="backfill")
    del pipeline.outcomes["pending"]
    return Summary(
        files=pipeline.outcomes,
        records=metrics.published["records"],
        arcs=metrics.published["arcs"],
        missing=[day for day in days if day not in found and day not in failed],
        failed=sorted(failed),
        left_out=left_out,
        errors=[*health.failing, *(f"{it}: its name is not understood" for it in health.ignored)],
    )

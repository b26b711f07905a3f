"""`dstec derive --follow`: keeps a folder of derived days current from NRT folders of RINEX.

For each satellite, the daemon's reconciler polls the folder and offers new or changed pieces, which
go into a `PieceStore`. One loop writes each day whose pieces or file have changed.
"""

import asyncio
import collections
import math
import re
import time
from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from typing import Literal, TypeVar

import structlog
from msgspec.structs import replace

from dstec.base.blocking import HungError, off_loop
from dstec.base.locks import open_lock, take_lock
from dstec.base.output import remove_leftovers
from dstec.base.probes import serve_http
from dstec.base.registry import Registry
from dstec.base.retry import jittered, sleep_or_wake
from dstec.base.wording import counted, duration, printable
from dstec.config import Settings
from dstec.daemon.sources import source
from dstec.daemon.sources.archive.protocols import Download, Holdings, ListedFile, Remote
from dstec.daemon.sources.archive.reconciler import Reconciler
from dstec.daemon.sources.archive.schedule import Rates, Window, day_at
from dstec.errors import DstecError, FileRefusedError, describe
from dstec.extras.derive.archive import LAYOUT, WORK_TIMEOUT_S, Mirror, Wanted
from dstec.extras.derive.days import Folder
from dstec.extras.derive.files import is_aside
from dstec.extras.derive.network import Satellite
from dstec.extras.derive.orbit_supply import OrbitSupply
from dstec.extras.derive.pieces import Piece, PieceStore
from dstec.extras.derive.rinex import read_rinex
from dstec.extras.derive.stec import REASONS, DroppedRows, Recipe
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import Seen
from dstec.stream.state.runners import SourceKind
from dstec.version import __version__

T = TypeVar("T")

log = structlog.get_logger()

LATE_S = 8 * 3600  # Data is up to 3.5 h old at IGN, and the longest known file has 5.5 h.
UNREADY_S = 86_400  # How long a piece that lacks rows keeps /readyz failing.

_DEFAULT_PORT = 8082  # The daemon has 8080, and a dataset's follower 8081.
_RECHECK_SHARE = 0.25  # A listing may hide a change, so ask again after this share of a file's age.
_NAMED = 10  # Losses in the warnings of /readyz.
_LAST_DAY = re.compile(r"_(\d{8})_\d{6}(?:\.|$)")


class RinexFollower:
    """Runs the feeds, the orbit supply and the writing of days, and serves the probes."""

    def __init__(
        self,
        mirror: Mirror,
        wanted: Wanted,
        folder: Folder,
        recipe: Recipe,
        orbits: Sequence[str],
        settings: Settings,
    ) -> None:
        self.folder = folder
        self.wanted = wanted
        self.recipe = recipe
        # A piece is derived again when this changes. A new release may know more beacons.
        inputs = (
            __version__,
            sorted(recipe.sinex.items()),
            sorted(recipe.skipped),
            recipe.cut_off_deg,
        )
        self.settings_digest = source.digest_of(repr(inputs).encode())
        self.supply = OrbitSupply(orbits, wanted.satellites, folder.own, settings.remote)
        self.piece_stored = asyncio.Event()
        self._label = mirror.label
        self._listen, self._poll_s = settings.http.listen, settings.remote.poll
        self._one_at_a_time = asyncio.Lock()
        self._worked_at = time.monotonic()
        self._feeds = [_Feed(mirror, each, self._poll_s, self) for each in wanted.satellites]
        self._add_metrics()

    async def run(self) -> None:
        """Follow for ever. Raises DstecError if the folder or the port cannot be had."""
        own = self.folder.own
        await off_loop(own, lambda: own.mkdir(parents=True, exist_ok=True))
        with await off_loop(own, open_lock, own / "follow.lock") as lock:
            if not await off_loop(own, take_lock, lock):
                raise DstecError(f"another dstec derive --follow keeps {self.folder.root}")
            await self.work(remove_leftovers, own)
            async with (
                serve_http(self._listen, _DEFAULT_PORT, self, self.registry) as address,
                asyncio.TaskGroup() as group,
            ):
                output = str(self.folder.root)
                log.info("derive_started", remote=self._label, output=output, http=address or "off")
                for feed in self._feeds:
                    await self.work(feed.store.load)
                group.create_task(self._write_days())
                await self.supply.refresh()
                for feed in self._feeds:
                    group.create_task(feed.reconciler.run())
                while True:
                    await asyncio.sleep(jittered(self._poll_s))
                    await self.supply.refresh()

    async def _write_days(self) -> None:
        while True:
            for feed in self._feeds:
                await feed.write_days()
            await sleep_or_wake(self._poll_s, self.piece_stored)

    async def work(self, function: Callable[..., T], *arguments: object) -> T:
        """Run one step on the folder in a thread. One that ends, even in an error, shows life."""
        async with self._one_at_a_time:
            before, self._worked_at = self._worked_at, time.monotonic()
            try:
                root = self.folder.root
                return await off_loop(root, function, *arguments, patience_s=WORK_TIMEOUT_S)
            except HungError:
                self._worked_at = before
                raise
            except (OSError, DstecError):
                raise
            except Exception as error:  # One piece or day must not stop the others at every start.
                log.exception("derive_failed")
                raise DstecError(f"a bug in dstec: {describe(error)}") from None

    def why_dead(self) -> str | None:
        idle_s = time.monotonic() - self._worked_at
        is_stuck = idle_s > WORK_TIMEOUT_S + 2 * self._poll_s
        return f"the work on the folder has been stuck for {duration(idle_s)}" if is_stuck else None

    def why_not_ready(self) -> str | None:
        now = time.time()
        causes = [f"{it.satellite.code}: {why}" for it in self._feeds if (why := it.trouble(now))]
        if not causes and not any(feed.has_folder for feed in self._feeds):
            causes = [f"{self._label} has no NRT folder; {LAYOUT}"]
        return printable("; ".join(causes)) or None

    def warnings(self) -> list[str]:
        now = time.time()
        lines = [f"{it.satellite.code}: {line}" for it in self._feeds for line in it.warnings(now)]
        return [printable(line) for line in (*self.supply.failures.values(), *lines)]

    def _add_metrics(self) -> None:
        self.registry = registry = Registry("dstec_derive")

        def of_feeds(name: str, text: str, value: Callable[[_Feed], float]) -> None:
            feeds = {feed.satellite.code: feed for feed in self._feeds}
            registry.gauge(name, text, lambda: {it: value(feeds[it]) for it in feeds}, "satellite")

        def is_up(feed: _Feed) -> bool:
            return bool(feed.health.last_success) and not (feed.health.failing or feed.unwritten)

        def age_s(feed: _Feed) -> float:
            return time.time() - _end_unix_s(newest) if (newest := feed.newest()) else math.nan

        registry.gauge("ready", "1 if /readyz passes.", lambda: not self.why_not_ready())
        of_feeds("source_up", "1 if files are being fetched and written.", is_up)
        of_feeds("data_age_seconds", "The age of the newest derived data.", age_s)
        text = "RINEX files not taken in full."
        of_feeds("incomplete_files", text, lambda feed: sum(bool(it.losses) for it in feed.pieces))
        text = "Sources of orbits that are failing."
        registry.gauge("orbit_errors", text, lambda: len(self.supply.failures))
        counter = partial(registry.counter, satellite=[it.code for it in self.wanted.satellites])
        self.files = counter("files", "RINEX files derived.", outcome=("whole", "incomplete"))
        text = "Rows left out, but for bad lines."
        self.left_out = counter("rows_left_out", text, reason=REASONS)


class _Feed(Remote):
    """One satellite's NRT folder. It is flat, so all that it has counts as today's."""

    def __init__(
        self, mirror: Mirror, satellite: Satellite, poll_s: float, follower: RinexFollower
    ) -> None:
        self.satellite = satellite
        self._mirror = mirror
        self._prefix = satellite.code.lower()
        label = f"{mirror.label}/{self._prefix}"
        self.health = source.SourceTracker.start(SourceKind.of_label(label), label, time.time())
        rates = Rates({"NRT": Window(0, poll_s)}, poll_s, history=False)
        self.reconciler = Reconciler(self, Holdings(), self.take, rates, self.health, time.time)
        self._follower = follower
        self._listed: dict[str, str] = {}  # The signature of each piece.
        self._checked_at: dict[str, float] = {}
        self._downloaded: dict[str, Piece] = {}  # Between `fetch` and `take`.
        self._written: dict[str, Piece] | None = None  # The pieces at the last writing of days.
        self._caught_up = False
        self.store = PieceStore(follower.folder, satellite)
        self.unwritten: list[str] = []  # Why days cannot be written.
        self.has_folder = False

    @property
    def pieces(self) -> list[Piece]:
        return [piece for _, piece in sorted(self.store.pieces.items())]

    def folder(self, day: date) -> str:
        return f"{self.health.label}/NRT/"

    async def list_day(self, day: date) -> list[ListedFile]:
        """The pieces that are new, may have changed, or may now give more, oldest first."""
        now = time.time()
        if day < day_at(now):
            return []
        names = await self._mirror.names(f"{self._prefix}/NRT")
        self.has_folder = names is not None
        if names is None and (self._follower.wanted.named or self.store.pieces):
            raise source.NotTakenError(f"it has no folder {self._prefix}/NRT; {LAYOUT}")
        self._listed = {name: each for name, each in (names or {}).items() if self._is_wanted(name)}
        self._checked_at = {name: self._checked_at.get(name, 0) for name in self._listed}
        due = (name for name in sorted(self._listed) if self._is_due(name, now))
        today = FileName(day, "NRT", self.satellite.code)
        return [ListedFile(today, name, self.folder(day) + name) for name in due]

    def _is_wanted(self, name: str) -> bool:
        first, ends = self._follower.wanted.first, _LAST_DAY.search(name)
        is_old = bool(ends and ends[1] < first.isoformat().replace("-", ""))
        return name.lower().startswith(f"{self._prefix}rx") and not (is_aside(name) or is_old)

    def _settled(self, name: str) -> Piece | None:
        """The stored piece, unless the same bytes might now give other rows."""
        piece, follower = self.store.pieces.get(name), self._follower
        if not piece or piece.settings != follower.settings_digest:
            return None
        has_new_orbits = piece.orbits != follower.supply.version
        return None if has_new_orbits and any(it.blames_orbit for it in piece.losses) else piece

    def _is_due(self, name: str, now: float) -> bool:
        piece = self._settled(name)
        if not piece or piece.signature != self._listed[name]:
            return True
        return abs(now - self._checked_at.get(name, 0)) >= (now - piece.fetched) * _RECHECK_SHARE

    async def fetch(
        self, entry: ListedFile, seen: Seen | None
    ) -> Download | Literal["unchanged", "absent"]:
        name, now = entry.file, time.time()
        if name not in self._listed or not self._is_due(name, now):
            return "unchanged"
        signature, piece = self._listed[name], self._settled(name)
        path = f"{self._prefix}/NRT/{name}"
        found = await self._mirror.download(path, piece.validators if piece else {})
        if found and (digest := source.digest_of(found.data)) != (piece and piece.digest):
            self._downloaded[name] = Piece(name, digest, signature, found.validators, now)
            return found
        if piece:
            piece.signature, self._checked_at[name] = signature, now
            piece.validators = found.validators if found else piece.validators
        return "unchanged"

    async def take(self, version: source.Version, refetch: source.Refetch) -> source.Outcome:
        """Always "pending", so that `fetch` alone decides when a piece is offered again."""
        follower, name = self._follower, version.file
        piece, before = self._downloaded.pop(name), self.store.pieces.get(name)
        if before and before.digest == piece.digest:
            piece.fetched = before.fetched
        piece.settings, piece.orbits = follower.settings_digest, follower.supply.version
        recipe = replace(follower.recipe, orbits=follower.supply.orbits)
        try:
            if not await follower.work(self._add, piece, version, recipe):
                return "pending"
        except (OSError, DstecError) as error:
            raise source.NotTakenError(describe(error)) from None
        self._checked_at[name] = time.time()
        self._report(version.place, piece, before)
        follower.piece_stored.set()
        return "pending"

    def _add(self, piece: Piece, version: source.Version, recipe: Recipe) -> bool:
        """Parse and store a piece. False for a bad one that may still be being uploaded."""
        try:
            if version.refusal:
                raise FileRefusedError(version.place, version.refusal)
            found = read_rinex(version.place, version.data)
            if found.satellite.code != self.satellite.code:
                raise FileRefusedError(version.place, f"its data is of {found.satellite.name}")
            piece.losses = [DroppedRows("bad_line", fault) for fault in found.faults]
        except FileRefusedError as error:
            found, piece.losses = None, [DroppedRows("refused", error.problem)]
        if piece.losses and not version.settled:
            return False
        self.store.add(piece, found, recipe)
        return True

    def _report(self, place: str, piece: Piece, before: Piece | None) -> None:
        """Log and count a version. Rows that an earlier one had lost too count only once."""
        code, follower = self.satellite.code, self._follower
        log.info("piece_changed" if before else "piece_taken", file=place)
        for warning in piece.warnings:
            log.warning("rinex_doubtful", file=place, cause=warning)
        for loss in piece.losses:
            log.warning("rows_left_out", file=place, cause=str(loss))
        for reason in REASONS:
            now, earlier = (
                sum(loss.rows for loss in losses if loss.reason == reason)
                for losses in (piece.losses, before.losses if before else [])
            )
            follower.left_out.labels(code, reason).inc(max(0, now - earlier))
        follower.files.labels(code, "incomplete" if piece.losses else "whole").inc()

    async def write_days(self) -> None:
        """Write each day whose pieces or file have changed. One that fails stops no other."""
        work, stored, stale, failures = self._follower.work, self.store.pieces, {}, []
        try:
            # Until the archive has answered, it is not known which pieces have left it.
            listed = self._listed if self.health.last_success else stored
            stale = await work(self.store.stale_days, listed, time.time())
        except (OSError, DstecError) as error:
            failures.append(describe(error))
        for day, pieces in stale.items():
            try:
                for change in await work(self.store.write_day, day, pieces):
                    if change.written:
                        log.info("day_derived", file=change.path.name, rows=change.rows)
            except (OSError, DstecError) as error:
                failures.append(describe(error))
        for failure in sorted({*failures} - {*self.unwritten}):
            log.warning("day_not_written", cause=failure)
        self.unwritten, self._written = failures, stored

    def newest(self) -> Piece | None:
        """The piece with the newest data."""
        return max((it for it in self.pieces if it.stretches), key=_end_unix_s, default=None)

    def trouble(self, now: float) -> str | None:
        """Why this satellite's data cannot be taken as whole and current."""
        if self.health.failing:
            return f"{self.health.label}: {self.health.failing[0]}"
        if self.unwritten:
            return self.unwritten[0]
        self._caught_up |= not self.reconciler.busy and self._written is self.store.pieces
        if not self._caught_up:
            return "the first pass over the archive is not finished"
        recent = (piece for piece in self.pieces if now - piece.fetched < UNREADY_S)
        faults = {it.name: loss for it in recent for loss in it.losses[::-1] if not loss.is_warning}
        if faults:
            name = max(faults)
            return (
                f"{counted(len(faults), 'file')} not taken in full, such as {name}: {faults[name]}"
            )
        newest = self.newest()
        quiet_s = now - (newest.fetched if newest else self.health.since)
        if self.has_folder and quiet_s > LATE_S:
            return f"no new data has come for {duration(quiet_s)}"
        return None

    def warnings(self, now: float) -> list[str]:
        unplaced, lines, newest = collections.Counter[str](), [], self.newest()
        for piece in self.pieces:
            for loss in piece.losses:
                if loss.reason == "no_position":
                    unplaced[loss.text] += loss.rows
                else:
                    lines.append(f"{piece.name}: {loss}")
        lines = lines[-_NAMED:] + [str(DroppedRows("", *each)) for each in unplaced.items()]
        if newest:
            lines += newest.warnings
            if (age_s := now - _end_unix_s(newest)) > LATE_S:
                lines.append(f"its newest data is {duration(age_s)} old")
        elif self.health.last_success:
            lines.append("it has no data yet" if self.has_folder else "it has no NRT folder")
        return lines


def _end_unix_s(piece: Piece) -> float:
    return gpstime.to_unix_s(max(last for _, last in piece.stretches))

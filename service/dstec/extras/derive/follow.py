"""`dstec derive --follow`: keeps a folder of derived days current from NRT folders of RINEX.

A file is noted as taken only after its rows are written, and taking it twice changes nothing, so
the process may be killed at any moment.
"""

import asyncio
import contextlib
import math
import re
import time
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Literal

import msgspec
import structlog
from msgspec import Struct
from msgspec.structs import replace
from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector
from yarl import URL

from dstec.base.blocking import off_loop, report_progress
from dstec.base.locks import open_lock, take_lock
from dstec.base.output import remove_leftovers, write_file
from dstec.base.probes import Probes, serve_http
from dstec.base.retry import jittered
from dstec.base.wording import counted, duration, printable, without_secrets
from dstec.config import RemoteSettings, Settings
from dstec.daemon.sources.archive.schedule import day_at
from dstec.daemon.sources.archive.sides import Download, ListedFile
from dstec.daemon.sources.folder import Signature
from dstec.daemon.sources.http import FetchError, UnreachableError, open_http
from dstec.daemon.sources.source import NotTakenError, Outcome, Refetch, Version, digest_of
from dstec.errors import DstecError, FileRefusedError, describe
from dstec.extras.derive.archive import LAYOUT, WORK_PATIENCE_S, Mirror, SatelliteFolder, Wanted
from dstec.extras.derive.days import Change, Folder
from dstec.extras.derive.files import files_in, is_aside, read_bytes
from dstec.extras.derive.network import SATELLITES, Satellite
from dstec.extras.derive.orbits import Orbits, is_address
from dstec.extras.derive.rinex import read_rinex
from dstec.extras.derive.stec import DroppedRows, Recipe, derive_rows, left_out
from dstec.formats.parsing import gpstime
from dstec.stream.state.archives import Seen

log = structlog.get_logger()

LATE_S = 8 * 3600  # Data is up to 3.5 h old at IGN, and the longest known file has 5.5 h.
NEWS_S = 86_400  # How long a file that lacks rows keeps /readyz failing.

_DEFAULT_PORT = 8082  # The daemon has 8080, and a dataset's follower 8081.
_LOOKS = 4  # With no signature, a file is asked for again after a quarter of its age.
_NAMED = 10  # Files in the warnings of /readyz.
_LAST_DAY = re.compile(r"_(\d{8})_\d{6}(?:\.|$)")

_REFRESH_S = 2 * 3600  # CelesTrak asks for this much between two requests.
_PLACEHOLDER = "{catalogue}"

_POLLS_IF_UNREACHABLE = 5
_MAX_ELEMENTS_BYTES = 8 * 2**20
_SETS_KEPT = 200  # Of each satellite: some months.
_DISK_PATIENCE_S = 60


class _Known(Struct):
    """What the last download of one file gave. Times are Unix seconds."""

    signature: str
    validators: dict[str, str]
    digest: str
    changed: float
    looked: float
    days: list[str] = []  # The files that its rows went to, relative to the folder.


class _Notes(Struct):
    """What is stored of one satellite. Losing it only costs downloads."""

    files: dict[str, _Known] = {}  # Those that were taken in full, by name.
    newest: float | None = None  # The time of the newest data.
    arrived: float | None = None  # When that was taken.


class _Result(Struct):
    """What became of one RINEX file."""

    changes: list[Change] = []
    losses: list[DroppedRows] = []
    warnings: list[str] = []
    newest: float | None = None


class _Shortfall(Struct):
    """A file of which rows were left out. It is tried again at the next start."""

    known: _Known
    cause: str
    since: float
    orbits: Orbits | None  # Those that it was tried with, if others may mend it.


class RinexFollower:
    """Derives each RINEX file that the archive has and the folder lacks, and judges its health."""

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
        self.supply = OrbitSupply(orbits, wanted.satellites, folder.own, settings.remote)
        self._label = mirror.label
        self._recipe = recipe
        self._settings = settings
        self._one_at_a_time = asyncio.Lock()
        self._feeds = [
            _Feed(mirror, each, settings.remote.poll, self) for each in wanted.satellites
        ]
        self._metrics = _Metrics()

    async def run(self) -> None:
        """Follow for ever. Raises DstecError if the folder or the port cannot be had."""
        own, registry = self.folder.own, self._metrics.registry
        probes = Probes(registry, lambda: None, self.why_not_ready, self.warnings, self._set_gauges)
        await off_loop(own, lambda: own.mkdir(parents=True, exist_ok=True))
        with await off_loop(own, open_lock, own / "follow.lock") as lock:
            if not await off_loop(own, take_lock, lock):
                raise DstecError(f"another dstec derive --follow keeps {self.folder.root}")
            await off_loop(own, self._resume, patience_s=WORK_PATIENCE_S)
            async with (
                serve_http(self._settings.http.listen, _DEFAULT_PORT, probes) as address,
                asyncio.TaskGroup() as group,
            ):
                output = str(self.folder.root)
                log.info("derive_started", remote=self._label, output=output, http=address or "off")
                await self.supply.refresh()
                for feed in self._feeds:
                    group.create_task(feed.reconciler.run())
                while True:
                    await asyncio.sleep(jittered(self._settings.remote.poll))
                    await self.supply.refresh()

    def _resume(self) -> None:
        remove_leftovers(self.folder.own)
        for feed in self._feeds:
            feed.load_notes()

    async def derive(
        self, satellite: Satellite, version: Version, orbits: Orbits
    ) -> _Result | None:
        """Add one file's rows to the folder, and log what came of it. Raises NotTakenError."""
        recipe, root = replace(self._recipe, orbits=orbits), self.folder.root
        try:
            async with self._one_at_a_time:
                result = await off_loop(
                    root, self._work, version, recipe, patience_s=WORK_PATIENCE_S
                )
        except (OSError, DstecError) as error:
            raise NotTakenError(describe(error)) from None
        except Exception as error:  # One file must not stop the others, at every start.
            log.exception("derive_failed", file=version.place)
            result = _Result(
                losses=[DroppedRows("refused", f"a bug in dstec: {describe(error)}", 0)]
            )
        if result is None:
            return None
        for warning in result.warnings:
            log.warning("rinex_doubtful", file=version.place, cause=warning)
        for loss in result.losses:
            log.warning("rows_left_out", file=version.place, cause=_sentence(loss))
            self._metrics.left_out.labels(satellite.code, loss.reason).inc(loss.rows)
        self._metrics.files.labels(satellite.code, "incomplete" if result.losses else "whole").inc()
        for change in (each for each in result.changes if each.written):
            log.info("day_derived", file=change.path.name, rows=change.rows, rinex=version.file)
        return result

    def _work(self, version: Version, recipe: Recipe) -> _Result | None:
        """Parse, derive and write. None for a bad file that may still be being uploaded."""
        try:
            if version.refusal:
                raise FileRefusedError(version.place, version.refusal)
            found = read_rinex(version.place, version.data)
        except FileRefusedError as error:
            return (
                _Result(losses=[DroppedRows("refused", error.problem, 0)])
                if version.settled
                else None
            )
        if (found.faults or not len(found.epoch)) and not version.settled:
            return None
        result = _Result(losses=[DroppedRows("bad_line", fault, 0) for fault in found.faults])
        reason = "no_orbit" if len(found.epoch) else "refused"
        try:
            part = derive_rows(version.place, found, recipe)
            reason = "bad_day"
            result.changes = self.folder.add([part])
        except FileRefusedError as error:
            cause = str(error) if reason == "bad_day" else error.problem
            result.losses.append(DroppedRows(reason, cause, len(found.epoch)))
            return result
        result.losses += part.losses
        result.warnings, result.newest = part.warnings, gpstime.to_unix_s(part.span[1])
        return result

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

    def _set_gauges(self) -> None:
        now, metrics = time.time(), self._metrics
        metrics.ready.set(self.why_not_ready() is None)
        metrics.orbit_errors.set(len(self.supply.failures))
        for feed in self._feeds:
            code, newest = feed.satellite.code, feed.notes.newest
            metrics.up.labels(code).set(bool(feed.health.last_success) and not feed.health.failing)
            metrics.incomplete.labels(code).set(len(feed.shortfalls))
            metrics.age.labels(code).set(math.nan if newest is None else now - newest)


def _sentence(loss: DroppedRows) -> str:
    return left_out(loss.rows, loss.text) if loss.rows else loss.text


class _Metrics:
    """The follower's Prometheus metrics."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(f"dstec_derive_{name}", text, labels, registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"dstec_derive_{name}", text, labels, registry=registry)

        self.ready = gauge("ready", "1 if /readyz passes.")
        self.up = gauge("source_up", "1 if files are being fetched and written.", "satellite")
        self.age = gauge("data_age_seconds", "The age of the newest derived data.", "satellite")
        self.incomplete = gauge("incomplete_files", "RINEX files not taken in full.", "satellite")
        self.orbit_errors = gauge("orbit_errors", "Sources of orbits that are failing.")
        self.files = counter("files", "RINEX files derived.", "satellite", "outcome")
        self.left_out = counter(
            "rows_left_out", "Rows left out, but for bad lines.", "satellite", "reason"
        )


class _Feed(SatelliteFolder):
    """One satellite's NRT folder. It is flat, so all that it has counts as today's."""

    def __init__(
        self, mirror: Mirror, satellite: Satellite, poll_s: float, follower: RinexFollower
    ) -> None:
        super().__init__(mirror, satellite, poll_s)
        self._follower = follower
        self._notes_path = follower.folder.own / f"{satellite.code}.json"
        self._saving = asyncio.Lock()
        self._listed: dict[str, str] = {}
        self._fetched: dict[str, _Known] = {}  # Between a download and its verdict.
        self._last_warnings: list[str] = []
        self.notes = _Notes()
        self.shortfalls: dict[str, _Shortfall] = {}
        self.has_folder = False

    def load_notes(self) -> None:
        """Read the stored notes. A file whose day has been removed since is taken again."""
        try:
            self.notes = msgspec.json.decode(self._notes_path.read_bytes(), type=_Notes)
        except (FileNotFoundError, msgspec.DecodeError):
            return
        root = self._follower.folder.root
        for name, known in list(self.notes.files.items()):
            if not all((root / day).exists() for day in known.days):
                del self.notes.files[name]

    async def list_day(self, day: date) -> list[ListedFile]:
        """The files that are new, have changed, or may now give more, oldest first."""
        now = time.time()
        if day < day_at(now):
            return []
        names = await self.mirror.names(f"{self.prefix}/NRT")
        self.has_folder = names is not None
        if names is None and (self._follower.wanted.named or self.notes.newest):
            raise NotTakenError(f"it has no folder {self.prefix}/NRT; {LAYOUT}")
        self._listed = {name: each for name, each in (names or {}).items() if self._is_wanted(name)}
        for name in self.notes.files.keys() - self._listed.keys() if self._listed else ():
            del self.notes.files[name]
        for name in self.shortfalls.keys() - self._listed.keys():
            if now - self.shortfalls[name].since > NEWS_S:
                del self.shortfalls[name]
        due = (name for name in sorted(self._listed) if self._is_due(name, now))
        return [self.entry(day, "NRT", name) for name in due]

    def _is_wanted(self, name: str) -> bool:
        first, ends = self._follower.wanted.first, _LAST_DAY.search(name)
        is_old = bool(ends and ends[1] < first.isoformat().replace("-", ""))
        return name.lower().startswith(f"{self.prefix}rx") and not (is_aside(name) or is_old)

    def _known(self, name: str) -> _Known | None:
        """What a file last gave, unless the same bytes are to be derived again."""
        if shortfall := self.shortfalls.get(name):
            same_orbits = shortfall.orbits in (None, self._follower.supply.orbits)
            return shortfall.known if same_orbits else None
        return self.notes.files.get(name)

    def _is_due(self, name: str, now: float) -> bool:
        known, signature = self._known(name), self._listed[name]
        if known is None or signature != known.signature:
            return True
        return not signature and abs(now - known.looked) >= (now - known.changed) / _LOOKS

    async def fetch(
        self, entry: ListedFile, seen: Seen | None
    ) -> Download | Literal["unchanged", "absent"]:
        name, now = entry.file, time.time()
        if name not in self._listed or not self._is_due(name, now):
            return "unchanged"
        signature, known = self._listed[name], self._known(name)
        found = await self.mirror.download(entry.link, known.validators if known else {})
        if found and (digest := digest_of(found.data)) != (known and known.digest):
            self._fetched[name] = _Known(signature, found.validators, digest, now, now)
            return found
        if known:
            known.signature, known.looked = signature, now
            known.validators = found.validators if found else known.validators
        return "unchanged"

    async def take(self, version: Version, refetch: Refetch) -> Outcome:
        """Always "pending", so that `fetch` alone decides when a file is offered again."""
        name, now, follower = version.file, time.time(), self._follower
        known, orbits = self._fetched.pop(name), follower.supply.orbits
        result = await follower.derive(self.satellite, version, orbits)
        if result is None:
            return "pending"
        self.notes.files.pop(name, None)
        before = self.shortfalls.pop(name, None)
        if result.losses:
            mendable = any(loss.reason in ("no_orbit", "doppler") for loss in result.losses)
            cause, since = f"{name}: {_sentence(result.losses[0])}", before.since if before else now
            self.shortfalls[name] = _Shortfall(known, cause, since, orbits if mendable else None)
        else:
            known.days = [str(it.path.relative_to(follower.folder.root)) for it in result.changes]
            self.notes.files[name] = known
        if result.newest and result.newest > (self.notes.newest or 0):
            self.notes.newest, self.notes.arrived = result.newest, now
            self._last_warnings = result.warnings
        await self._save_notes()
        return "pending"

    async def _save_notes(self) -> None:
        try:
            async with self._saving:
                data = msgspec.json.encode(self.notes)
                await off_loop(self._notes_path, write_file, self._notes_path, data, patience_s=60)
        except (OSError, DstecError) as error:
            log.warning("notes_not_saved", cause=describe(error))

    def trouble(self, now: float) -> str | None:
        """Why this satellite's data cannot be taken as whole and current."""
        if self.health.failing:
            return f"{self.health.label}: {self.health.failing[0]}"
        if self.reconciler.busy:
            return "the first pass over the archive is not finished"
        if news := [each for each in self.shortfalls.values() if now - each.since < NEWS_S]:
            return f"{counted(len(news), 'file')} not taken in full, such as {news[-1].cause}"
        quiet_s = now - (self.notes.arrived or self.health.since)
        if self.has_folder and quiet_s > LATE_S:
            return f"no new data has come for {duration(quiet_s)}"
        return None

    def warnings(self, now: float) -> list[str]:
        lines = [each.cause for each in self.shortfalls.values()][-_NAMED:] + self._last_warnings
        if self.health.last_success and not self.notes.newest:
            lines.append("it has no data yet" if self.has_folder else "it has no NRT folder")
        if self.notes.newest and now - self.notes.newest > LATE_S:
            lines.append(f"its newest data is {duration(now - self.notes.newest)} old")
        return lines


class OrbitSupply:
    """Gives `orbits` anew whenever a source has changed. `failures` has those that are at fault.

    Fetched elements, and the time of the next request, are stored in the folder `own`.
    """

    def __init__(
        self,
        sources: Sequence[str],
        satellites: Sequence[Satellite],
        own: Path,
        settings: RemoteSettings,
    ) -> None:
        self._paths = [Path(each) for each in sources if not is_address(each)]
        self._addresses = dict.fromkeys(
            address.replace(_PLACEHOLDER, str(satellite.catalogue))
            for address in filter(is_address, sources)
            for satellite in satellites
        )
        self._own = own
        self._settings = settings
        self._signature: object = None
        self.orbits = Orbits()
        self.failures: dict[str, str] = {}

    async def refresh(self) -> None:
        """Ask each address that is due, and read the files again if any has changed."""
        try:
            for address in self._addresses:
                await self._ask(address)
            await off_loop(self._own, self._load, patience_s=_DISK_PATIENCE_S)
        except (OSError, DstecError) as error:
            self._note("orbits", describe(error))
        else:
            self._note("orbits", None)

    async def _ask(self, address: str) -> None:
        """Fetch elements, unless a request may have reached the server in the last two hours."""
        if not await off_loop(self._own, self._claim, address):
            return
        label, url = without_secrets(address), URL(address)
        try:
            async with open_http(url, self._settings) as http:
                reply = await http.get(url.with_user(None), _MAX_ELEMENTS_BYTES)
        except FetchError as error:
            if not isinstance(error, UnreachableError):
                await off_loop(self._own, self._postpone, address, _REFRESH_S)
            self._note(address, f"{label}: {error}")
            return
        await off_loop(self._own, self._postpone, address, _REFRESH_S)
        try:
            if reply.status == 404 or reply.too_large:
                raise FileRefusedError(label, "it is over 8 MiB" if reply.too_large else "HTTP 404")
            await off_loop(self._own, self._store, label, reply.body, patience_s=_DISK_PATIENCE_S)
        except FileRefusedError as error:
            self._note(address, str(error))
        else:
            log.info("elements_fetched", address=label)
            self._note(address, None)

    def _note(self, source: str, failure: str | None) -> None:
        if failure and self.failures.get(source) != failure:
            log.warning("orbit_error", cause=failure)
        self.failures.pop(source, None)
        if failure:
            self.failures[source] = failure

    def _claim(self, address: str) -> bool:
        """Whether an address is due. If so, that is stored first, so a crash loop stays polite."""
        try:
            due = msgspec.json.decode(self._due_file(address).read_bytes(), type=float)
        except (FileNotFoundError, msgspec.DecodeError):
            due = 0
        if 0 < due - time.time() <= _REFRESH_S:  # Any later, and the clock has been put back.
            return False
        self._postpone(address, min(_POLLS_IF_UNREACHABLE * self._settings.poll, _REFRESH_S))
        return True

    def _postpone(self, address: str, seconds: float) -> None:
        write_file(self._due_file(address), msgspec.json.encode(time.time() + seconds))

    def _due_file(self, address: str) -> Path:
        return self._own / f"due-{digest_of(address.encode())}"

    def _store(self, label: str, data: bytes) -> None:
        """Add fetched elements to the stored ones, which older RINEX may still need."""
        orbits = Orbits()
        orbits.add(label, data)
        known = {each.catalogue for each in SATELLITES.values()} & orbits.elements.keys()
        if not known:
            raise FileRefusedError(label, "it has no elements of a DORIS satellite")
        for catalogue in known:
            path = self._own / f"{catalogue}.tle"
            with contextlib.suppress(FileRefusedError):  # It is absent, or will be mended now.
                orbits.add(str(path), read_bytes(path))
            write_file(path, orbits.elements[catalogue].newest(_SETS_KEPT).encode())

    def _load(self) -> None:
        """Read all the files, if any has changed. One that is refused does not stop the others."""
        paths = sorted(self._own.glob("*.tle"))
        for source in self._paths:
            with contextlib.suppress(DstecError):  # An empty folder may fill later.
                paths += [path for path, _ in files_in([source])]
        signature = [(path, Signature.at(path)) for path in paths]
        if signature == self._signature:
            return
        orbits, refusals = Orbits(), []
        for path in paths:
            report_progress()
            try:
                orbits.add(str(path), read_bytes(path))
            except FileRefusedError as error:
                refusals.append(str(error))
        self._note("files", "; ".join(refusals[:3]))
        self.orbits, self._signature = orbits, signature

"""The drop folder. File events make it quick, and rescans make it right, as NFS sends no events."""

import asyncio
import contextlib
import os
import threading
import time
import weakref
from collections.abc import Callable
from pathlib import Path

import structlog
from msgspec import Struct

from dstec.base.blocking import HungError, off_loop, report_progress
from dstec.base.retry import Retry, sleep_or_wake
from dstec.base.wording import printable
from dstec.config import DropSettings
from dstec.daemon.sources import source
from dstec.daemon.sources.folder import Scan, Signature, is_ignored, read_version, scan
from dstec.errors import DstecError, describe
from dstec.formats.parsing.names import NAME_FORM, FileName
from dstec.stream.state.runners import FailureCode, SourceKind

log = structlog.get_logger()

_REREAD_S = 0.2  # The shortest time between two reads of a file that is being written.
_REWATCH_S = 0.5
# watchfiles reports a change one or two steps after it. Shorter steps cost more CPU at idle.
_WATCH_STEP_MS = 25


def _watch_folder(root: str, on_change: Callable[[str], object], stop: threading.Event) -> None:
    """Report the root once it is watched, and then each path that changes. This blocks.

    It returns at `stop`, or when another folder has taken the root's place. watchfiles' own
    `awatch` is not used, since it walks the tree on the event loop.
    """
    import watchfiles

    inode, watching = Path(root).stat().st_ino, False
    # watchfiles stops every Python thread while it walks the tree. If a mount in it has hung, this
    # scan meets it first, and stops only this thread.
    scan([root])
    # Its walk also ends at a folder that it may not read, such as lost+found, so name the others.
    with os.scandir(root) as entries:
        folders = [it.path for it in entries if not is_ignored(it.name) and it.is_dir()]
    for changes in watchfiles.watch(
        root,
        *folders,
        watch_filter=lambda _, path: not any(map(is_ignored, path.removeprefix(root).split("/"))),
        debounce=4 * _WATCH_STEP_MS,
        step=_WATCH_STEP_MS,
        stop_event=stop,
        rust_timeout=500,
        yield_on_timeout=True,
        ignore_permission_denied=True,
    ):
        report_progress()
        if Path(root).stat().st_ino != inode or (watchfiles.Change.deleted, root) in changes:
            return
        for path in {path for _, path in changes} if watching else [root]:
            on_change(path)
        watching = True


class _Seen(Struct, frozen=True, gc=False):
    """A file as it was last read."""

    signature: Signature
    digest: str | None  # None while these bytes must be offered again.


def root_of(settings: DropSettings) -> str:
    """The drop folder's absolute path, by which it is known as a source."""
    return str(Path(settings.path).expanduser().absolute())


async def prepare_folder(settings: DropSettings, must_exist: bool) -> None:
    """Make the drop folder. Raises DstecError if it is a file, or is missing and must exist."""
    folder = Path(settings.path).expanduser()

    def prepare() -> None:
        if not os.path.isdir(folder):  # noqa: PTH112  It never raises.
            if must_exist or os.path.isfile(folder):  # noqa: PTH113
                raise DstecError(f"the drop folder {folder} is not there, or is not a folder")
            folder.mkdir(parents=True)

    with contextlib.suppress(OSError):  # The source reports it, and waits for it.
        await off_loop(root_of(settings), prepare)


class DropFolder:
    """The source that follows a local folder. One that hangs is failing until it answers again."""

    def __init__(
        self, settings: DropSettings, take: source.Take, clock: Callable[[], float] = time.time
    ) -> None:
        self._settings = settings
        self._root = root_of(settings)
        self._take = take
        self._clock = clock
        self.health = source.SourceTracker.start(SourceKind.FOLDER, self._root, clock())
        # These bound the files in memory. Urgent ones have their own, so no backlog holds them up.
        self._lanes = {urgent: asyncio.Semaphore(3) for urgent in (True, False)}
        self._scanned: dict[str, Signature] = {}  # Files that are taken, or being followed.
        self._following: dict[str, asyncio.Event] = {}
        self._waiting = 0
        self._turns = weakref.WeakValueDictionary[FileName, asyncio.Lock]()
        self._places: set[str] = set()
        self._offered: set[FileName] = set()
        self._unrecognised: set[str] = set()
        self._touched: set[str] = set()
        self._wake = asyncio.Event()
        self._rescan_at = 0.0

    @property
    def busy(self) -> bool:
        return not self.health.polls or self._waiting > 0

    async def run_once(self, wanted: Callable[[FileName], bool] = lambda name: True) -> None:
        """Offer each wanted file as it is now."""
        found = await self._scan_all()
        async with asyncio.TaskGroup() as tasks:
            for path in found.oldest_first():
                if wanted(name := found.files[path][0]):
                    tasks.create_task(self._offer(path, name, None, None, None, at_rest=True))

    async def run(self) -> None:
        """Scan what events have touched, or all when a rescan is due, and follow what changed."""
        settings = self._settings
        async with asyncio.TaskGroup() as tasks:
            if not settings.polling:
                tasks.create_task(self._watch())
            while True:
                touched, self._touched = list(self._touched), set()
                if time.monotonic() >= self._rescan_at:
                    period = (
                        min(settings.poll, settings.rescan) if settings.polling else settings.rescan
                    )
                    self._rescan_at = time.monotonic() + period
                    found = await self._scan_all()
                else:
                    found = await self._scan(touched, missing_ok=True)
                    if self._root in found.errors:
                        self._rescan_at = 0
                    self._log_unrecognised(found)
                for path in found.oldest_first():
                    name, signature = found.files[path]
                    if self._scanned.get(path) == signature:
                        continue
                    self._scanned[path] = signature
                    if path in self._following:
                        self._following[path].set()
                    else:
                        self._following[path] = asyncio.Event()
                        tasks.create_task(self._follow(path, name))
                await sleep_or_wake(self._rescan_at - time.monotonic(), self._wake)

    async def _scan(self, paths: list[str], missing_ok: bool = False) -> Scan:
        try:
            return await off_loop(self._root, scan, paths, missing_ok)
        except HungError as error:
            return Scan(errors={self._root: str(error.strerror)})

    async def _scan_all(self) -> Scan:
        """Scan the whole folder, and bring the source's health up to date."""
        found = await self._scan([self._root])
        self.health.polls += 1
        for path, cause in found.errors.items():
            self._failed(path, cause)
        self.health.keep_only(
            lambda path: path in found.errors or path in found.files, self._clock()
        )
        if self._root not in found.errors:
            self.health.worked(self._root, self._clock())
        if not found.errors:
            self._scanned = {
                path: each for path, each in self._scanned.items() if path in found.files
            }
            self._unrecognised &= set(found.unrecognised)
            self._places = await asyncio.to_thread(set, map(printable, found.files))
            self.health.found_in(self.health.label, self._places)
        self._log_unrecognised(found)
        return found

    def _log_unrecognised(self, found: Scan) -> None:
        """Log, once each, the files whose names are not understood."""
        new = sorted(set(found.unrecognised) - self._unrecognised)
        self._unrecognised.update(new)
        names = [Path(path).name for path in self._unrecognised]
        self.health.ignore(self._root, list(filter(source.looks_like_data, names)))
        if new:
            names = [printable(path) for path in new[:10]]
            log.warning("files_ignored", count=len(new), files=names, expected=NAME_FORM)

    def _failed(self, path: str, cause: str, code: FailureCode = FailureCode.UNREADABLE) -> None:
        if self.health.failed(path, f"{printable(path)}: {cause}", self._clock(), code):
            log.warning("source_error", source=self.health.label, path=printable(path), cause=cause)

    async def _follow(self, path: str, name: FileName) -> None:
        """Offer a file as it changes, until it has stayed the same for the settling time.

        The last read also catches a second write that a coarse file time would hide.
        """
        changed, settle = self._following[path], self._settings.settle
        seen: _Seen | None = None
        same_since = detected = self._clock()
        try:
            while True:
                changed.clear()
                quiet = seen.signature if seen and self._clock() - same_since >= settle else None
                before = seen
                seen, settled = await self._offer(path, name, detected, seen, quiet)
                if seen is None:
                    self._scanned.pop(path, None)  # The next scan tries again.
                    return
                if settled and not changed.is_set():
                    return
                if before is None or before.signature != seen.signature:
                    same_since = self._clock()
                if seen.digest is None:
                    await asyncio.sleep(_REREAD_S)
                if await sleep_or_wake(same_since + settle - self._clock(), changed) or seen.digest:
                    detected = self._clock()
        finally:
            del self._following[path]

    async def _offer(
        self,
        path: str,
        name: FileName,
        detected: float | None,
        seen: _Seen | None,
        quiet: Signature | None,
        at_rest: bool = False,
    ) -> tuple[_Seen | None, bool]:
        """Read and offer. The file is settled if it is still as `quiet`, or was left long ago."""
        latest: tuple[source.Version, Signature] | None = None

        async def read() -> source.Version | None:
            nonlocal latest

            def is_settled(signature: Signature) -> bool:
                age_s = self._clock() - max(signature.modified_ns, signature.changed_ns) / 1e9
                return at_rest or signature == quiet or age_s > self._settings.settle

            found = await read_version(
                path, name, self._root, detected or self._clock(), is_settled
            )
            latest = found or latest
            return found[0] if found else None

        self._waiting += 1
        try:
            # Two paths of one file are offered in the order asked for, which is the older first.
            turn = self._turns.setdefault(name, asyncio.Lock())
            async with turn, self._lanes[source.is_urgent(name, self._clock())]:
                version = await read()
                pending = False
                if version and not (seen and seen.digest == version.digest):
                    self._places.add(version.place)
                    self._offered.add(name)
                    self.health.files = len(self._offered)
                    self.health.saw(name)
                    pending = await self._take(version, read) == "pending"
        except (OSError, source.NotTakenError) as error:
            code = error.code if isinstance(error, source.NotTakenError) else FailureCode.UNREADABLE
            self._failed(path, getattr(error, "strerror", None) or describe(error), code)
            return None, False
        finally:
            self._waiting -= 1
        self.health.worked(path, self._clock())
        if version is None or latest is None:
            return None, False
        version, signature = latest
        return _Seen(signature, None if pending else version.digest), version.settled

    async def _watch(self) -> None:
        """Pass on file events, and watch anew whenever the folder goes, hangs or is replaced."""
        retry = Retry(_REWATCH_S, self._settings.rescan)
        while True:
            began = time.monotonic()
            try:
                await self._watch_once()
            except (FileNotFoundError, HungError):
                retry.reset()
                if not self.health.is_failing(self._root):
                    self._note_change(self._root)  # The rescan reports it.
            except (OSError, RuntimeError, UnicodeError) as error:
                log.warning("watch_failed", source=self.health.label, cause=describe(error))
            if time.monotonic() - began > self._settings.rescan:
                retry.reset()
            await asyncio.sleep(retry.next_s())

    async def _watch_once(self) -> None:
        """Run `_watch_folder` in a thread, and stop that if this is cancelled."""
        loop, stop = asyncio.get_running_loop(), threading.Event()

        def on_change(path: str) -> None:
            loop.call_soon_threadsafe(self._note_change, path)

        thread = asyncio.create_task(
            off_loop(self._root, _watch_folder, self._root, on_change, stop)
        )
        try:
            await asyncio.shield(thread)
        finally:
            stop.set()
            # Python can abort at its exit if a thread is still inside watchfiles.
            await asyncio.wait([thread], timeout=_REWATCH_S)
            thread.cancel()

    def _note_change(self, path: str) -> None:
        if path == self._root:
            self._rescan_at = 0
        else:
            self._touched.add(path)
        self._wake.set()

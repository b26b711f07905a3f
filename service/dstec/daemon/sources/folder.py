"""Finding and reading the product's files in a local folder. Nothing here changes a file."""

import contextlib
import os
import stat
from collections.abc import Callable
from pathlib import Path

import aiofiles
from msgspec import Struct

from dstec.base.blocking import HungError, OffLoopExecutor, off_loop, report_progress
from dstec.base.wording import printable
from dstec.daemon.sources.source import Version, digest_of
from dstec.errors import FileRefusedError
from dstec.formats.parsing.names import FileName, is_temporary, parse_name
from dstec.formats.parsing.unpack import MAX_TEXT_BYTES, TOO_LARGE

_CHUNK_BYTES = 2**18  # A slow mount must give this much in each time-out of `off_loop`.


class Signature(Struct, frozen=True, gc=False):
    """The parts of a file's status that change when its content does."""

    modified_ns: int
    changed_ns: int
    size: int
    inode: int

    @classmethod
    def of(cls, found: os.stat_result) -> "Signature":
        return cls(found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino)

    @classmethod
    def at(cls, path: str | Path) -> "Signature | None":
        """A file's signature, or None if `stat` fails. Whoever reads it will then say why."""
        try:
            return cls.of(Path(path).stat())
        except OSError:
            return None


class Scan(Struct):
    """What a scan found, by path."""

    files: dict[str, tuple[FileName, Signature]] = {}
    unrecognised: list[str] = []  # Files with no product's name.
    errors: dict[str, str] = {}

    def oldest_first(self) -> list[str]:
        """The paths of the product's files, by day, modification time and path."""

        def age(path: str) -> tuple[FileName, int, str]:
            return self.files[path][0], self.files[path][1].modified_ns, path

        return sorted(self.files, key=age)


def scan(paths: list[str], missing_ok: bool = False) -> Scan:
    """Look at files, and into folders at any depth. This blocks, so run it with `off_loop`."""
    found = Scan()
    visited = set()
    waiting = [(path, missing_ok) for path in paths]
    while waiting:
        path, may_vanish = waiting.pop()
        report_progress()
        try:
            status = os.stat(path)  # noqa: PTH116  Path objects would triple the time of a scan.
            if stat.S_ISDIR(status.st_mode):
                if (status.st_dev, status.st_ino) not in visited:  # Links can form a loop.
                    visited.add((status.st_dev, status.st_ino))
                    with os.scandir(path) as entries:
                        for entry in entries:
                            report_progress()
                            if not is_ignored(entry.name):
                                waiting.append((entry.path, True))
            elif not may_vanish:
                found.errors[path] = "it is not a folder"
            elif stat.S_ISREG(status.st_mode):
                if name := parse_name(path.rpartition(os.sep)[2]):
                    found.files[path] = (name, Signature.of(status))
                else:
                    found.unrecognised.append(path)
        except OSError as error:
            is_broken_link = parse_name(Path(path).name) and os.path.islink(path)  # noqa: PTH114
            if is_broken_link or not (may_vanish and isinstance(error, FileNotFoundError)):
                found.errors[path] = error.strerror or str(error)
    return found


def is_ignored(entry: str) -> bool:
    """Whether a file or folder of this name is passed over without a word."""
    return entry == "lost+found" or is_temporary(entry)


def read_whole(path: Path, limit: int = MAX_TEXT_BYTES, too_large: str = TOO_LARGE) -> bytes:
    """A file's bytes. This blocks. Raises FileRefusedError."""
    data = bytearray()
    try:
        with path.open("rb") as file:
            while len(data) <= limit and (chunk := file.read(_CHUNK_BYTES)):
                report_progress()
                data += chunk
    except OSError as error:
        raise FileRefusedError(printable(str(path)), error.strerror or "unreadable") from None
    if len(data) > limit:
        raise FileRefusedError(printable(str(path)), too_large)
    return bytes(data)


async def read_version(
    path: str, name: FileName, source: str, detected: float, is_settled: Callable[[Signature], bool]
) -> tuple[Version, Signature] | None:
    """Read a file of the folder `source`, off the loop. None if it has gone. Raises OSError."""
    try:
        data, before, after = await _read(path, source)
    except FileNotFoundError:
        return None
    version = Version(
        name=name,
        file=printable(Path(path).name),
        source=printable(source),
        data=data,
        digest=digest_of(data),
        modified=before.modified_ns / 1e9,
        detected=detected,
        settled=is_settled(before) and before == after,
        place=printable(path),
        appeared=before.changed_ns / 1e9,
        refusal=TOO_LARGE if before.size > MAX_TEXT_BYTES else None,
    )
    return version, before


async def _read(path: str, source: str) -> tuple[bytes, Signature, Signature]:
    """A file's bytes, or none if it is too large, and its signature before and after the read."""
    # Not `async with`: that closes the file on the loop's own executor, which holds up an exit.
    file = await aiofiles.open(path, "rb", buffering=0, executor=OffLoopExecutor(source))
    try:
        before = Signature.of(await off_loop(source, os.fstat, file.fileno()))
        # One buffer, made here. Chunks made in the threads would each grow a heap of their own.
        buffer = memoryview(bytearray(before.size if before.size <= MAX_TEXT_BYTES else 0))
        size = 0
        while count := await file.readinto(buffer[size : size + _CHUNK_BYTES]):
            size += count
        after = Signature.of(await off_loop(source, os.fstat, file.fileno()))
        return bytes(buffer[:size]), before, after
    finally:
        with contextlib.suppress(HungError):  # The hung call closes it, if it ever returns.
            await file.close()

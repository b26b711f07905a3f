"""Finding and reading the product's files in a local folder. Nothing here changes a file."""

import os
import stat
from collections.abc import Callable
from pathlib import Path

import aiofiles
from msgspec import Struct

from dstec.parsing.names import FileName, is_temporary, parse_name
from dstec.parsing.unpack import MAX_TEXT_BYTES, TOO_LARGE
from dstec.sources.source import Version, digest_of
from dstec.wording import printable


class Signature(Struct, frozen=True, gc=False):
    modified_ns: int
    changed_ns: int
    size: int
    inode: int

    @classmethod
    def of(cls, found: os.stat_result) -> "Signature":
        return cls(found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino)


class Scan(Struct):
    files: dict[str, tuple[FileName, Signature]] = {}
    strangers: list[str] = []  # Files with no product's name.
    errors: dict[str, str] = {}

    def oldest_first(self) -> list[str]:
        def age(path: str) -> tuple[FileName, int]:
            return self.files[path][0], self.files[path][1].modified_ns

        return sorted(self.files, key=age)


def scan(paths: list[str], missing_ok: bool = False) -> Scan:
    """Look at files, and into folders at any depth. This blocks, so run it in a thread."""
    found = Scan()
    visited = set()
    waiting = [(path, missing_ok) for path in paths]
    while waiting:
        path, may_vanish = waiting.pop()
        try:
            status = os.stat(path)  # noqa: PTH116  Path objects would triple the time of a scan.
            if stat.S_ISDIR(status.st_mode):
                if (status.st_dev, status.st_ino) not in visited:  # Links can form a loop.
                    visited.add((status.st_dev, status.st_ino))
                    with os.scandir(path) as entries:
                        waiting += [(e.path, True) for e in entries if not is_ignored(e.name)]
            elif not may_vanish:
                found.errors[path] = "it is not a folder"
            elif stat.S_ISREG(status.st_mode):
                if name := parse_name(path.rpartition(os.sep)[2]):
                    found.files[path] = (name, Signature.of(status))
                else:
                    found.strangers.append(path)
        except OSError as error:
            if not (may_vanish and isinstance(error, FileNotFoundError)):
                found.errors[path] = error.strerror or str(error)
    return found


def is_ignored(entry: str) -> bool:
    return entry == "lost+found" or is_temporary(entry)


async def read_version(
    path: str, name: FileName, source: str, detected: float, is_settled: Callable[[Signature], bool]
) -> tuple[Version, Signature] | None:
    """None if the file has gone. Raises OSError."""
    try:
        async with aiofiles.open(path, "rb") as file:
            before = Signature.of(os.fstat(file.fileno()))
            too_large = before.size > MAX_TEXT_BYTES
            data = b"" if too_large else await file.read(before.size)
            settled = is_settled(before) and before == Signature.of(os.fstat(file.fileno()))
    except FileNotFoundError:
        return None
    version = Version(
        name=name,
        file=printable(Path(path).name),
        source=source,
        data=data,
        digest=digest_of(data),
        modified=before.modified_ns / 1e9,
        detected=detected,
        settled=settled,
        place=printable(path),
        appeared=before.changed_ns / 1e9,
        refusal=TOO_LARGE if too_large else None,
    )
    return version, before

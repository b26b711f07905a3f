"""The one way in which a file is written.

A symbolic link is followed, even if its target does not exist yet. A plain file is written under a
hidden name and then renamed, so a reader sees the old file or the new one, with the same
permissions. A pipe, a device or an open descriptor such as /dev/stdout is written as it is.
"""

import contextlib
import gzip
import io
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from dstec.errors import DstecError

_HIDDEN = ".dstec-{}.tmp"
_STDOUT = 1
_MOST_LINKS = 40  # In one chain, as Linux allows.


class WriteError(DstecError):
    """A file cannot be written. `strerror` is the cause alone, as in an OSError."""

    def __init__(self, path: Path, error: OSError) -> None:
        self.strerror = error.strerror or str(error)
        super().__init__(f"{path}: it cannot be written: {self.strerror}")


@contextlib.contextmanager
def writing(path: Path, staging: Path | None = None) -> Iterator[BinaryIO]:
    """Open `path` to write bytes. The file may be unable to seek. Raises WriteError.

    `staging` is a folder for the hidden file, on the same file system, where it must not lie beside
    `path`. If the block raises, a plain file stays as it was.
    """
    try:
        with _open(path, staging) as file:
            yield file
    except OSError as error:
        if isinstance(error, BrokenPipeError) and is_stdout(path):
            raise  # As in `| head`, which is no failure.
        raise WriteError(path, error) from None


@contextlib.contextmanager
def writing_text(path: Path, gzipped: bool = False) -> Iterator[TextIO]:
    """As `writing`, for UTF-8 text, with line ends left as they are given."""
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(writing(path))
        if gzipped:
            file = cast(BinaryIO, stack.enter_context(gzip.GzipFile("", "wb", 4, file)))
        text = io.TextIOWrapper(file, "utf-8", newline="")
        yield text
        text.detach()  # This flushes it, and leaves the file open for `writing` to finish.


def write_file(path: Path, data: bytes, staging: Path | None = None) -> None:
    """As `writing`, for content that is already whole."""
    with writing(path, staging) as file:
        file.write(data)


def remove_leftovers(staging: Path) -> None:
    """Remove the hidden files of writers that were killed. Call it only while no other writes."""
    for hidden in staging.glob(_HIDDEN.format("*")):
        with contextlib.suppress(OSError):
            hidden.unlink()


def is_stdout(path: Path) -> bool:
    """Whether `path` names this process's standard output, as /dev/stdout does."""
    return _descriptor_of(path) == _STDOUT


def _open(path: Path, staging: Path | None) -> contextlib.AbstractContextManager[BinaryIO]:
    """Choose how to write by what `path` is: a descriptor, a pipe or device, or a plain file."""
    if (descriptor := _descriptor_of(path)) is not None:
        # Opening it by name would empty a file that the shell has opened with >>.
        return os.fdopen(os.dup(descriptor), "wb")
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    if old and not stat.S_ISREG(old.st_mode):
        return path.open("wb")
    return _replacing(path.resolve(), old, staging)


def _descriptor_of(path: Path) -> int | None:
    """N, if `path` is /dev/fd/N or leads there by links."""
    descriptors = os.path.realpath("/dev/fd")
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) == descriptors:
            return int(path.name)
        try:
            path = path.parent / path.readlink()
        except OSError:
            break
    return None


@contextlib.contextmanager
def _replacing(
    target: Path, old: os.stat_result | None, staging: Path | None
) -> Iterator[BinaryIO]:
    """Write a hidden file, sync it, and rename it to `target`."""
    # The name is random, since two containers that share a folder may have the same process id.
    hidden = (staging or target.parent) / _HIDDEN.format(os.urandom(8).hex())
    try:
        file = hidden.open("xb")
    except PermissionError as error:
        raise OSError(error.errno, f"{error.strerror} in the folder {hidden.parent}") from None
    try:
        with file:
            if old:
                _copy_permissions(old, file.fileno())
            yield file
            file.flush()
            os.fsync(file.fileno())
        hidden.replace(target)
    finally:
        hidden.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, descriptor: int) -> None:
    """Keep group, owner and mode, as far as this user and this file system allow."""
    with contextlib.suppress(OSError):
        os.fchown(descriptor, -1, old.st_gid)
        os.fchown(descriptor, old.st_uid, -1)
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))

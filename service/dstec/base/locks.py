"""Lock files, which keep two processes out of one store. The kernel frees a dead process's lock."""

import contextlib
import fcntl
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from dstec.errors import DstecError


class LockError(DstecError):
    """A lock can be neither taken nor tested. The text names its file."""

    def __init__(self, path: Path | str, error: OSError, cure: str) -> None:
        super().__init__(f"the lock {path} cannot be taken ({error.strerror}): {cure}")


def open_lock(path: Path, mode: str = "a+") -> IO[str]:
    """Open a lock file, and by default make it if need be. Raises LockError."""
    try:
        return path.open(mode)
    except OSError as error:
        cure = "run as the user who owns it, let this user write to it, or use another folder"
        raise LockError(path, error, cure) from None


def take_lock(lock: IO[str], *, shared: bool = False, wait: bool = False) -> bool:
    """Lock an open file until it is closed. False if another process has it.

    Raises LockError on a file system that has no locks.
    """
    kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    try:
        fcntl.flock(lock, kind if wait else kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        raise LockError(lock.name, error, "use a folder on a file system that has locks") from None
    return True


@contextlib.contextmanager
def locked_if_possible(path: Path) -> Iterator[bool]:
    """Wait for a lock and hold it, for work that cannot corrupt anything without it.

    Gives False, and lets the work go on, where the lock cannot be had at all.
    """
    with contextlib.ExitStack() as stack:
        held = False
        for mode in ("a+", "r"):  # Another user's file can be locked if it can be read.
            with contextlib.suppress(LockError):
                held = take_lock(stack.enter_context(open_lock(path, mode)), wait=True)
                break
        yield held

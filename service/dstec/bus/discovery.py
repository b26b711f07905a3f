"""How other commands find an embedded server with no flag.

The server's address stands in a file in its data folder, which is locked for as long as it
runs. A link to that folder is kept in the user's state folder, for commands run elsewhere.
"""

import contextlib
import fcntl
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

LOCK_FILE = "server.lock"


def server_in(folder: Path) -> str | None:
    """The address of the server that is running on a data folder."""
    with contextlib.suppress(OSError), (folder.expanduser() / LOCK_FILE).open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return lock.read().strip() or None
    return None


def find_server(folder: Path) -> str | None:
    """The server of this data folder, or else the one that this user started last."""
    links = []
    with contextlib.suppress(OSError, RuntimeError):
        links = sorted(_links().iterdir(), key=lambda link: -link.lstat().st_mtime)
    return next(filter(None, map(server_in, [folder, *links])), None)


@contextlib.contextmanager
def announced(lock: IO[str], folder: Path, url: str) -> Iterator[None]:
    lock.write(url)
    lock.flush()
    link = None
    with contextlib.suppress(OSError, RuntimeError):  # There may be no home to write in.
        _links().mkdir(parents=True, exist_ok=True)
        for old in _links().iterdir():
            if old.resolve() == folder.resolve() or not server_in(old):
                old.unlink(missing_ok=True)
        link = _links() / hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]
        link.symlink_to(folder)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if link:
                link.unlink()


def _links() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "dstec/servers"

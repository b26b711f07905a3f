"""How other commands find an embedded server with no flag.

The server's address stands in a file in its data folder, which is locked for as long as it
runs. A link to that folder is kept in the user's state folder, for commands run elsewhere.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

LOCK_FILE = "server.lock"


class Running(NamedTuple):
    url: str
    started_in: str


def server_in(folder: Path) -> Running | None:
    """The server that is running on a data folder."""
    with contextlib.suppress(OSError, ValueError), (folder.expanduser() / LOCK_FILE).open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return Running(*json.load(lock))
    return None


def last_port(lock: IO[str]) -> int:
    """Of the server that used this folder before. Its subscribers are still trying that one."""
    lock.seek(0)
    found = re.search(r"127\.0\.0\.1:(\d+)", lock.read())
    return int(found[1]) if found else 0


def find_server(folder: Path, anywhere: bool = True) -> Running | None:
    """The last started from the working directory, or that of `folder`, or the last of all."""
    links = []
    with contextlib.suppress(OSError, RuntimeError):
        links = sorted(_links().iterdir(), key=lambda link: -link.lstat().st_mtime)
    running = list(filter(None, map(server_in, links)))
    near = [each for each in running if each.started_in == str(Path.cwd())]
    return next(filter(None, [*near, server_in(folder), *(running if anywhere else ())]), None)


@contextlib.contextmanager
def announced(lock: IO[str], folder: Path, url: str) -> Iterator[None]:
    with contextlib.suppress(OSError):  # On a full disk the daemon must run, to say so.
        os.write(lock.fileno(), json.dumps(Running(url, str(Path.cwd()))).encode())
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

"""File events. Each watcher yields its root once it is watching, and then paths that change.

It ends when it must be made anew. Linux has its own, as watchfiles wakes at a fixed step to look
for events: a short step costs most of 1% of a core, and a long one delays every file.
"""

import asyncio
import contextlib
import os
import sys
import time
from collections.abc import AsyncGenerator, Callable
from pathlib import Path

from dstec.blocking import off_loop, report_progress
from dstec.sources.drop.folder import is_ignored

Watcher = Callable[[str], AsyncGenerator[str, None]]

_CHECK_S = 2


async def inode_of(root: str) -> int | None:
    """The folder's inode, by which a replacement is noticed. None if it is gone or hangs."""
    try:
        return (await off_loop(root, Path(root).stat)).st_ino
    except OSError:
        return None


async def by_watchfiles(root: str) -> AsyncGenerator[str, None]:
    """Watch with watchfiles. Its `awatch` would walk the tree on the event loop."""
    import watchfiles

    inode, watching = await inode_of(root), False
    events = watchfiles.watch(
        root, watch_filter=None, debounce=100, step=25, rust_timeout=500, yield_on_timeout=True
    )
    while (changes := await off_loop(root, next, events, None)) is not None:
        if await inode_of(root) != inode or (watchfiles.Change.deleted, root) in changes:
            return
        for path in [path for _, path in changes] if watching else [root]:
            if not any(map(is_ignored, path.removeprefix(root).split("/"))):
                yield path
        watching = True


async def by_inotify(root: str) -> AsyncGenerator[str, None]:
    """Watch each folder of the tree with Linux's inotify."""
    from asyncinotify import Inotify, Mask

    of_files = Mask.CLOSE_WRITE | Mask.MODIFY | Mask.ATTRIB | Mask.CREATE | Mask.MOVED_TO
    of_the_tree = Mask.ISDIR | Mask.DELETE_SELF | Mask.MOVE_SELF | Mask.UNMOUNT | Mask.Q_OVERFLOW

    def watch_tree(inotify: Inotify) -> None:
        for folder, folders, _ in os.walk(root):
            report_progress()
            with contextlib.suppress(FileNotFoundError, PermissionError):
                inotify.add_watch(folder, of_files | Mask.DELETE_SELF | Mask.MOVE_SELF)
                # Listed again, for a folder made before the watch on this one began.
                with os.scandir(folder) as entries:
                    folders[:] = [e.name for e in entries if e.is_dir() and not is_ignored(e.name)]

    inode = await inode_of(root)
    with Inotify(cache_size=100) as inotify:
        await off_loop(root, watch_tree, inotify)
        yield root
        checked = time.monotonic()
        while True:
            if time.monotonic() - checked >= _CHECK_S:
                if await inode_of(root) != inode:
                    return
                checked = time.monotonic()
            try:
                async with asyncio.timeout(_CHECK_S):
                    event = await inotify.get()
            except TimeoutError:
                continue
            if not (event.name and is_ignored(event.name.name)):
                if event.mask & of_the_tree:
                    return
                yield str(event.path)


WATCHER: Watcher = by_inotify if sys.platform == "linux" else by_watchfiles

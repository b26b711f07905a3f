"""File events. Each watcher yields its root once it is watching, and then paths that change.

It ends when it must be made anew. Linux has its own, as watchfiles wakes at a fixed step to look
for events: a short step costs most of 1% of a core, and a long one delays every file.
"""

import asyncio
import contextlib
import os
import sys
from collections.abc import AsyncGenerator, Callable
from pathlib import Path

from dstec.sources.drop.folder import is_ignored

Watcher = Callable[[str], AsyncGenerator[str, None]]

_CHECK_S = 2


def inode_of(root: str) -> int | None:
    try:
        return Path(root).stat().st_ino
    except OSError:
        return None


async def by_watchfiles(root: str) -> AsyncGenerator[str, None]:
    import watchfiles

    inode, watching = inode_of(root), False
    events = watchfiles.awatch(
        root, watch_filter=None, debounce=100, step=25, rust_timeout=500, yield_on_timeout=True
    )
    async with contextlib.aclosing(events):
        async for changes in events:
            if inode_of(root) != inode or (watchfiles.Change.deleted, root) in changes:
                return
            for path in [path for _, path in changes] if watching else [root]:
                if not any(map(is_ignored, path.removeprefix(root).split("/"))):
                    yield path
            watching = True


async def by_inotify(root: str) -> AsyncGenerator[str, None]:
    from asyncinotify import Inotify, Mask

    of_files = Mask.CLOSE_WRITE | Mask.MODIFY | Mask.ATTRIB | Mask.CREATE | Mask.MOVED_TO
    of_the_tree = Mask.ISDIR | Mask.DELETE_SELF | Mask.MOVE_SELF | Mask.UNMOUNT | Mask.Q_OVERFLOW

    def watch_tree(inotify: Inotify) -> None:
        for folder, folders, _ in os.walk(root):
            with contextlib.suppress(FileNotFoundError, PermissionError):
                inotify.add_watch(folder, of_files | Mask.DELETE_SELF | Mask.MOVE_SELF)
                # Listed again, for a folder made before the watch on this one began.
                with os.scandir(folder) as entries:
                    folders[:] = [e.name for e in entries if e.is_dir() and not is_ignored(e.name)]

    inode = inode_of(root)
    with Inotify(cache_size=100) as inotify:
        await asyncio.to_thread(watch_tree, inotify)
        yield root
        while inode_of(root) == inode:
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

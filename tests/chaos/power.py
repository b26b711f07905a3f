"""A power cut on a real file system: ext4 in an image file. Mounting it needs root."""

import asyncio
import contextlib
import os
import subprocess
import tempfile
from pathlib import Path


def _run(*command):
    path = f"{os.environ['PATH']}:/usr/sbin"
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"PATH": path})


class Ext4Disk:
    """The image holds only what the kernel has written out, as a disk does."""

    def __init__(self, folder, size="512M"):
        self._folder, self._size = folder, size
        self._image = folder.with_suffix(".img")

    def __enter__(self):
        self._folder.mkdir(parents=True, exist_ok=True)
        _run("mkfs.ext4", "-q", self._image, self._size)
        _run("mount", "-o", "loop", self._image, self._folder)
        return self

    def __exit__(self, *_):
        _run("umount", "--lazy", self._folder)

    def lose_power(self):
        """Go on with the image as it is now. Unmounting first would write out the page cache."""
        copy = self._image.with_suffix(".cut")
        _run("cp", "--sparse=always", self._image, copy)
        _run("umount", self._folder)
        copy.replace(self._image)
        _run("mount", "-o", "loop", self._image, self._folder)


def can_mount_ext4():
    with tempfile.TemporaryDirectory() as folder:
        try:
            with Ext4Disk(Path(folder) / "disk", "8M"):
                return True
        except (OSError, subprocess.CalledProcessError):
            return False


@contextlib.asynccontextmanager
async def killed_at_first_sync(process, file):
    """Within this block, a process gets SIGKILL as it enters fsync on a file."""
    tracer = await asyncio.create_subprocess_exec(
        *("strace", "-f", "-o", os.devnull, "-p", str(process.pid), "-P", file),
        *("-e", "trace=fsync", "-e", "inject=fsync:signal=KILL"),
        stderr=subprocess.PIPE,
    )
    try:
        said = await tracer.stderr.readline()
        assert b"attached" in said, said
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            tracer.terminate()
        await tracer.communicate()

"""A small disk that can be filled. Mounting it needs root."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path


class SmallDisk:
    """When it is unmounted, what it held is left in its folder."""

    def __init__(self, folder, size="96m"):
        self._folder, self._size = folder, size
        self._filler = folder / "filler"

    def __enter__(self):
        self._folder.mkdir(parents=True, exist_ok=True)
        mount = ["mount", "-t", "tmpfs", "-o", f"size={self._size}", "tmpfs", self._folder]
        subprocess.run(mount, check=True, capture_output=True)
        return self

    def __exit__(self, *_):
        self.free()
        kept = self._folder.with_suffix(".kept")
        with contextlib.suppress(shutil.Error):  # A broker that is still ending removes files.
            shutil.copytree(self._folder, kept)
        subprocess.run(["umount", "--lazy", self._folder], check=True)
        kept.replace(self._folder)

    def fill(self, leaving):
        with self._filler.open("ab") as filler, contextlib.suppress(OSError):
            size = shutil.disk_usage(self._folder).free - leaving
            os.posix_fallocate(filler.fileno(), filler.tell(), size)

    def free(self):
        self._filler.unlink(missing_ok=True)


def can_mount():
    with tempfile.TemporaryDirectory() as folder:
        try:
            with SmallDisk(Path(folder) / "disk"):
                return True
        except (OSError, subprocess.CalledProcessError):
            return False

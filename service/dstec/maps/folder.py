"""IONEX files on disk."""

import asyncio
import os
from pathlib import Path

import structlog
from msgspec import Struct

from dstec.errors import FileRefusedError
from dstec.maps.gim import Gim
from dstec.maps.ionex import read_ionex
from dstec.product.unpack import MAX_TEXT_BYTES, TOO_LARGE
from dstec.sources.folder import Signature, is_ignored
from dstec.sources.source import digest_of
from dstec.wording import printable

log = structlog.get_logger()


class MapFile(Struct, frozen=True):
    path: Path
    name: str
    digest: str
    span: tuple[float, float]


def load_map(path: Path) -> tuple[Gim, str]:
    """The map and the digest of its file. Raises FileRefusedError."""
    name = printable(path.name)
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise FileRefusedError(name, TOO_LARGE)
        data = path.read_bytes()
    except OSError as error:
        raise FileRefusedError(printable(str(path)), error.strerror or "unreadable") from None
    return read_ionex(name, data), digest_of(data)


class MapFolder:
    """Remembers the time span of each map, and not the map."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._known: dict[Path, tuple[Signature, MapFile | None]] = {}
        self._missing = False

    async def scan(self) -> list[MapFile]:
        found = await asyncio.to_thread(self._signatures)
        self._known = {path: each for path, each in self._known.items() if path in found}
        for path, signature in found.items():
            if path not in self._known or self._known[path][0] != signature:
                try:
                    gim, digest = await asyncio.to_thread(load_map, path)
                    self._known[path] = signature, MapFile(path, gim.name, digest, gim.span)
                except FileRefusedError as error:
                    log.warning("map_refused", file=error.file, problem=error.problem)
                    self._known[path] = signature, None
        by_name = {file.name: file for _, (_, file) in sorted(self._known.items()) if file}
        return list(by_name.values())

    async def load(self, file: MapFile) -> Gim:
        return (await asyncio.to_thread(load_map, file.path))[0]

    def _signatures(self) -> dict[Path, Signature]:
        missing = not os.path.isdir(self._folder)  # noqa: PTH112  Path.is_dir raises for EACCES.
        if missing and not self._missing:
            log.warning("maps_folder_missing", folder=str(self._folder))
        self._missing = missing
        found = {}
        for folder, folders, files in os.walk(self._folder):
            folders[:] = [each for each in folders if not is_ignored(each)]
            for path in (Path(folder, each) for each in files if not is_ignored(each)):
                try:
                    if path.is_file():
                        found[path] = Signature.of(path.stat())
                except OSError:
                    continue
        return found

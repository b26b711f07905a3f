"""Parsing between other work, with the last content of each growing file kept for its next."""

import ctypes
import time

from dstec.errors import FileRefusedError
from dstec.ingest.priority import Pause
from dstec.parsing.content import Content
from dstec.parsing.names import FileName
from dstec.parsing.parser import Reading, parse_in_steps
from dstec.sources.source import Version

_ROWS_KEPT = 300_000  # A full day of nine satellites, at about 80 bytes a row.
_FILES_KEPT = 40
_STEP_S = 0.005


class Parsing:
    def __init__(self, simulated: bool, remember: bool) -> None:
        self._simulated = simulated
        self._remember = remember
        self._kept: dict[FileName, Reading] = {}

    async def parse(self, version: Version, pause: Pause) -> Content:
        """Raises FileRefusedError."""
        if version.refusal:
            raise FileRefusedError(version.file, version.refusal)
        previous = self._kept.get(version.name)
        steps = parse_in_steps(
            version.file, version.data, settled=version.settled, previous=previous
        )
        try:
            while True:
                until = time.monotonic() + _STEP_S
                while time.monotonic() < until:
                    next(steps)
                await pause()
        except StopIteration as finished:
            reading: Reading = finished.value
        content = reading.content
        if content.simulated and not self._simulated:
            cause = "its header marks it as simulated, and this stream holds real data"
            raise FileRefusedError(version.file, cause)
        if self._remember and version.name.product == "NRT":
            self._keep(reading)
        return content

    def _keep(self, reading: Reading) -> None:
        kept = self._kept
        kept[reading.content.name] = reading
        while len(kept) > 1 and (
            len(kept) > _FILES_KEPT
            or sum(each.content.records for each in kept.values()) > _ROWS_KEPT
        ):
            del kept[min(kept)]  # The oldest day is the least likely to grow.
            _return_free_memory()


def _return_free_memory() -> None:
    """glibc keeps the holes that an old day leaves in its heap, and the process would creep up."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)

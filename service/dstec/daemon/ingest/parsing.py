"""Parsing on the event loop in short steps, so that other files and the probes go on."""

import asyncio
import ctypes
import time

from dstec.daemon.sources.source import Version
from dstec.errors import FileRefusedError
from dstec.formats.parsing.content import Content
from dstec.formats.parsing.names import FileName
from dstec.formats.parsing.parser import KeptParse, parse_in_steps

# Enough for an acknowledgement to come in and the next batch to go out, so the broker never idles.
_LOOP_TURNS = 16
_ROWS_KEPT = 300_000  # A full day of nine satellites, at about 80 bytes a row.
_FILES_KEPT = 40
_STEP_S = 0.005


async def let_others_run() -> None:
    """Give the event loop a few turns."""
    for _ in range(_LOOP_TURNS):
        await asyncio.sleep(0)


class StepParser:
    """Parses between other work. It keeps each growing file's last parse, for the next."""

    def __init__(self, simulated: bool, remember: bool) -> None:
        self._simulated = simulated
        self._remember = remember
        self._kept: dict[FileName, KeptParse] = {}

    async def parse(self, version: Version) -> Content:
        """Parse a version, pausing every few milliseconds. Raises FileRefusedError."""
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
                await let_others_run()
        except StopIteration as finished:
            parse: KeptParse = finished.value
        content = parse.content
        if content.simulated and not self._simulated:
            cause = (
                "its header marks it as simulated, and this stream is for real data: give it a "
                "new stream, with nats.simulated = true"
            )
            raise FileRefusedError(version.file, cause)
        if self._remember and version.name.product == "NRT":
            self._keep(parse)
        return content

    def _keep(self, parse: KeptParse) -> None:
        """Remember a parse, and forget the oldest days beyond the limits."""
        kept = self._kept
        kept[parse.content.name] = parse
        while len(kept) > 1 and (
            len(kept) > _FILES_KEPT
            or sum(each.content.records for each in kept.values()) > _ROWS_KEPT
        ):
            del kept[min(kept)]  # The oldest day is the least likely to grow.
            _return_free_memory()


def _return_free_memory() -> None:
    """Ask glibc to release the holes that an old day leaves, or the process would creep up."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)

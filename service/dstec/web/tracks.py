"""The last day of arcs, thinned for the map. A subscriber like any other.

A browser asks for what has changed since a stream sequence, which means the same on every
replica, and nothing is queued for it.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable

from msgspec import Struct

from dstec.bus.connection import Stored
from dstec.bus.reader import Reader
from dstec.client.selection import Selection
from dstec.ionosphere.series import tied_to_reference
from dstec.messages import Arc, Retraction, decode
from dstec.product import gpstime
from dstec.state.status import FileStatus
from dstec.telemetry.daemon_state import DaemonState

WINDOW_S = 86_400
_POINTS = 14
_MAX_TRACKS = 10_000


class Track(Struct, frozen=True, gc=False):
    """With no `points`, the arc is retracted."""

    arc: str
    sequence: int
    end: float
    start: float = 0
    satellite: str = ""
    prn: str = ""
    site: str | None = None
    roti: float | None = None
    points: tuple[float | None, ...] = ()  # Longitude, latitude and dSTEC, over and over.


class Changes(Struct):
    position: int
    loading: bool
    since: float
    tracks: list[Track]


class Tracks:
    def __init__(self, daemon: DaemonState) -> None:
        self._daemon = daemon
        self._wanted = asyncio.Event()
        self._tracks: dict[str, Track] = {}
        self._position = 0
        self._newest = 0.0
        self._loaded = False

    def changes(self, after: int) -> Changes:
        self._wanted.set()
        tracks = [track for track in self._tracks.values() if track.sequence > after]
        position = max(after, self._position)
        return Changes(position, not self._loaded, self._newest - WINDOW_S, tracks)

    async def run(self, statuses: Callable[[], Awaitable[list[FileStatus]]]) -> None:
        self._tracks, self._position, self._newest, self._loaded = {}, 0, 0.0, False
        await self._wanted.wait()  # A daemon whose page nobody opens pays nothing for it.
        files = [each for each in await statuses() if each.newest and _is_past(each.newest)]
        since = max((each.newest or 0 for each in files), default=0) - WINDOW_S
        first = min(
            (each.first_sequence for each in files if (each.newest or 0) >= since), default=1
        )
        reader = Reader(self._daemon.bus, Selection(["arc", "retraction"]).subjects(), first - 1)
        async with contextlib.aclosing(reader.follow()) as pages:
            async for page in pages:
                for stored in page:
                    self._take(stored)
                self._loaded |= reader.caught_up
                if page:
                    self._forget_old()

    def _take(self, stored: Stored) -> None:
        message, self._position = decode(stored.payload), stored.sequence
        if isinstance(message, Retraction):
            if old := self._tracks.get(message.arc):
                self._tracks[message.arc] = Track(message.arc, stored.sequence, old.end)
        elif isinstance(message, Arc) and message.end.timestamp() >= self._newest - WINDOW_S:
            track = self._tracks[message.arc] = _track_of(message, stored.sequence)
            if _is_past(track.end):
                self._newest = max(self._newest, track.end)

    def _forget_old(self) -> None:
        kept = [track for track in self._tracks.values() if track.end >= self._newest - WINDOW_S]
        if len(kept) > _MAX_TRACKS:
            kept = sorted(kept, key=lambda track: track.end)[-_MAX_TRACKS:]
        self._tracks = {track.arc: track for track in kept}


def _is_past(unix_s: float) -> bool:
    """A file that is misdated into the future must not move the window."""
    return unix_s < time.time() + WINDOW_S


def _track_of(arc: Arc, sequence: int) -> Track:
    series, start = arc.series, arc.start.timestamp()
    reference = gpstime.gpst_to_unix_s(arc.reference.epoch_gpst)
    tied = tied_to_reference(series, reference - start)
    picks = sorted({*range(0, arc.count, math.ceil(arc.count / _POINTS)), arc.count - 1})
    points = (
        (series.ipp_lon[i], series.ipp_lat[i], series.dstec[i] if i in tied else None)
        for i in picks
    )
    return Track(
        arc=arc.arc,
        sequence=sequence,
        end=arc.end.timestamp(),
        start=start,
        satellite=arc.satellite,
        prn=arc.prn,
        site=arc.site.name if arc.site else None,
        roti=arc.roti,
        points=tuple(value for point in points for value in point),
    )

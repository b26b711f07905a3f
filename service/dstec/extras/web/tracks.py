"""The tracks of the files that browsers look at, read from the stream when first asked for.

A browser asks for what has changed since a stream sequence, which means the same on every
replica, and nothing is queued for it. A daemon whose page nobody opens reads and keeps nothing.
"""

import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable
from itertools import chain

import msgspec
from msgspec import Raw, Struct

from dstec.daemon.state import DaemonState
from dstec.errors import BrokerError
from dstec.extras.web.view import Span
from dstec.formats.arcs.site_stats import site_label
from dstec.formats.checkpoint import FileStatus
from dstec.formats.ionosphere.sites import SAME_SITE_KM, distance_km, site_name
from dstec.formats.parsing.checks import CUT_OFF, with_cut_off
from dstec.formats.parsing.content import FUTURE_EPOCH
from dstec.formats.parsing.names import FileName
from dstec.messages import Arc, Retraction, decode
from dstec.stream.bus.connection import Stored
from dstec.stream.state.stored_file import StoredFile, file_state, read_file
from dstec.stream.state.subjects import status_subject

_POINTS = 14  # Of a track.
_MAX_TRACKS = 6000  # Over two days of nine satellites, in about 6 MB.
_MAX_FILES = 400
_MAX_WAITING = 200
_TIMEOUT_S = 1.0
_EXPIRY_CHECK_S = 300  # A file in view is read anew this often, as its arcs may have expired.
_IN_USE_S = 10
_UNUSED_S = 600


class Track(Struct, frozen=True, gc=False, omit_defaults=True):
    """An arc as a map shows it. It has no `points` if it is retracted, or lies in the future."""

    arc: str
    sequence: int
    start: float = 0
    end: float = 0
    satellite: str = ""
    prn: str = ""
    count: int = 0
    site: str | None = None
    unnamed: bool = False  # The site has only a label, made from its position.
    lat: float | None = None  # Of the site.
    lon: float | None = None
    roti: float | None = None
    irregularity: float | None = None
    flags: tuple[str, ...] = ()
    flagged: dict[str, int] = {}  # How many rows have each flag.
    # Longitude, latitude, dSTEC and the highest irregularity up to the next point, over and over.
    points: tuple[float | None, ...] = ()


def track_of(arc: Arc, sequence: int, unnamed: list[tuple[float, float]]) -> Track:
    """Thin an arc to a few points. `unnamed` has the places that label sites with no name."""
    arc = with_cut_off(arc)
    series, start, site = arc.series, arc.start.timestamp(), arc.site
    count = arc.count
    if FUTURE_EPOCH in arc.flags:
        count = sum(FUTURE_EPOCH not in flags for flags in series.flags)
    if not count:
        return Track(arc.arc, sequence)
    step = math.ceil(count / _POINTS)
    points: list[float | None] = []
    for row in sorted({*range(0, count, step), count - 1}):
        levels = [each for each in series.irregularity[row : row + step + 1] if each is not None]
        dstec = None if CUT_OFF in series.flags[row] else series.dstec[row]
        peak = round(max(levels), 2) if levels else None
        points += series.ipp_lon[row], series.ipp_lat[row], dstec, peak
    return Track(
        arc=arc.arc,
        sequence=sequence,
        start=round(start, 2),
        end=round(start + series.offset[count - 1], 2),
        satellite=arc.satellite,
        prn=arc.prn,
        count=arc.count,
        site=site_label(site, unnamed) if site else None,
        unnamed=bool(site and not site_name(site)),
        lat=site.lat if site else None,
        lon=site.lon if site else None,
        roti=arc.roti,
        irregularity=arc.irregularity,
        flags=arc.flags,
        flagged=dict(Counter(chain.from_iterable(series.flags))),
        points=tuple(points),
    )


class Changes(Struct):
    """The tracks that have changed since a position.

    `position` is the next request's `after`. `expired` is None where it is not known.
    """

    position: int
    loading: bool
    expired: int | None
    tracks: list[Raw]


class _Kept(Struct, gc=False):
    """A track, encoded once for all browsers."""

    sequence: int
    site: tuple[float, float] | None
    encoded: Raw
    status_sequence: int = 0  # Of the first status that accounts for it.


class _File(Struct):
    """The tracks of one file, by arc id, and how far it has been read."""

    read: StoredFile | None = None
    status_sequence: int = 0
    tracks: dict[str, _Kept] = {}
    expired: int = 0  # Completed arcs whose messages have expired or been lost.
    checked: float = 0.0
    used: float = 0.0


class Tracks:
    """A cache of tracks, filled with the files that browsers ask for."""

    def __init__(self, daemon: DaemonState, clock: Callable[[], float] = time.monotonic) -> None:
        self._daemon = daemon
        self._clock = clock
        self._files: dict[FileName, _File] = {}
        self._reading: dict[FileName, asyncio.Task[None]] = {}
        self._one_at_a_time = asyncio.Lock()

    async def changes(self, span: Span, after: int) -> Changes:
        """The tracks of a span's files that have changed since the sequence `after`."""
        position = self._daemon.alerts.statuses.position
        sequences = self._sequences(span.files())
        news = [name for name, sequence in sequences.items() if sequence > after]
        await self._bring_up_to_date(sequences, news)
        files = {name: self._files[name] for name in sequences if name in self._files}
        if any(name not in files for name in news):
            return Changes(after, True, None, [])
        for name in news:
            if files[name].status_sequence < sequences[name]:
                position = min(position, files[name].status_sequence)
        tracks = [
            track.encoded
            for name in news
            for track in files[name].tracks.values()
            if track.status_sequence > after
        ]
        known = len(files) == len(sequences)
        expired = sum(file.expired for file in files.values()) if known else None
        return Changes(max(after, position), False, expired, tracks)

    async def at_site(self, span: Span, lat: float, lon: float) -> Changes:
        """One site's passes in the files of a span, as far as they have been read."""
        sequences = self._sequences(span.files())
        await self._bring_up_to_date(sequences, sorted(sequences))
        files = [self._files[name] for name in sequences if name in self._files]
        tracks = [
            track.encoded
            for file in files
            for track in file.tracks.values()
            if track.site
            and abs(track.site[0] - lat) < 1
            and distance_km(*track.site, lat, lon) <= SAME_SITE_KM
        ]
        return Changes(0, len(files) < len(sequences), sum(file.expired for file in files), tracks)

    async def run(self) -> None:
        """Drop the files that nobody looks at. It begins again whenever the stream does."""
        try:
            while True:
                await asyncio.sleep(_UNUSED_S)
                self._forget_unused()
        finally:
            for task in self._reading.values():
                task.cancel()
            self._files.clear()

    def _sequences(self, files: list[FileStatus]) -> dict[FileName, int]:
        rows = self._daemon.alerts.statuses.rows
        return {status.name: rows[status_subject(status.name)][0] for status in files}

    async def _bring_up_to_date(self, sequences: dict[FileName, int], news: list[FileName]) -> None:
        """Ask for the files that have changed. Wait only a moment, as the broker may be down."""
        now = self._clock()
        for name, sequence in sequences.items():
            file = self._files.get(name)
            is_due = name in news and (file is None or file.status_sequence < sequence)
            if file:
                file.used, is_due = now, is_due or now - file.checked > _EXPIRY_CHECK_S
            if is_due and name not in self._reading and len(self._reading) < _MAX_WAITING:
                self._reading[name] = asyncio.create_task(self._read_in_turn(name))
        if reads := [task for name, task in self._reading.items() if name in sequences]:
            await asyncio.wait(reads, timeout=_TIMEOUT_S)

    async def _read_in_turn(self, name: FileName) -> None:
        try:
            async with self._one_at_a_time:
                with contextlib.suppress(BrokerError):  # The browser's next poll asks again.
                    await self._read(name)
                self._forget_unused()
        finally:
            del self._reading[name]

    async def _read(self, name: FileName) -> None:
        """Bring a file's tracks up to its newest status."""
        row = self._daemon.alerts.statuses.rows.get(status_subject(name))
        if row is None:
            return
        sequence = row[0]
        file = self._files.get(name)
        if file is None or self._clock() - file.checked > _EXPIRY_CHECK_S:
            file = _File(checked=self._clock())
        if file.status_sequence < sequence:
            await self._read_new_arcs(name, file)
            for track in file.tracks.values():
                if track.sequence > file.status_sequence:
                    track.status_sequence = sequence
            file.status_sequence = sequence
        file.used = self._clock()
        self._files[name] = file

    async def _read_new_arcs(self, name: FileName, file: _File) -> None:
        """Read what is new of a file's arcs, up to its checkpoint."""
        bus, unnamed = self._daemon.bus, list(self._daemon.alerts.context.state.unnamed_sites)
        state, messages = await file_state(bus, name), list[Stored]()
        read = await read_file(bus, state, ["arc", "retraction"], None, messages.append, file.read)
        for stored in messages:
            _take(file, stored, unnamed)
            await asyncio.sleep(0)  # Ingest shares this loop.
        file.read = read
        file.expired = sum(state.checkpoint.arcs[label].completed for label in read.missing)

    def _forget_unused(self) -> None:
        """Drop the files that were used longest ago, to stay within the limits."""
        now, total = self._clock(), 0
        by_use = sorted(self._files.items(), key=lambda each: -each[1].used)
        for place, (name, file) in enumerate(by_use):
            total += len(file.tracks)
            # Files in use may overrun the limit, or a crowded view would never finish loading.
            limit = _MAX_TRACKS * (16 if now - file.used < _IN_USE_S else 1)
            if total > limit or place >= _MAX_FILES or now - file.used > _UNUSED_S:
                del self._files[name]


def _take(file: _File, stored: Stored, unnamed: list[tuple[float, float]]) -> None:
    """Keep an arc's track, or an empty one in place of an arc that is retracted."""
    message = decode(stored.payload)
    if isinstance(message, Arc):
        track = track_of(message, stored.sequence, unnamed)
    elif isinstance(message, Retraction) and message.arc in file.tracks:
        track = Track(message.arc, stored.sequence)
    else:
        return
    site = None if track.lat is None or track.lon is None else (track.lat, track.lon)
    file.tracks[track.arc] = _Kept(track.sequence, site, Raw(msgspec.json.encode(track)))

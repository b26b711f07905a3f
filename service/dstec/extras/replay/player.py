"""Cuts finished files into a live feed's deliveries, and plays those to the real daemon.

Its clock runs fast, but never past a delivery that has not been taken, nor far past the last time
at which the daemon had done all its work. So a slow machine makes the replay slower, and nothing
late.
"""

import asyncio
import heapq
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from msgspec.structs import replace

from dstec.config import DAY, MINUTE, EmbeddedSettings, Period, Settings
from dstec.daemon.extra import Extras
from dstec.daemon.run import OnStart, run_forever
from dstec.daemon.sources import source
from dstec.daemon.sources.folder import read_whole
from dstec.daemon.state import DaemonState
from dstec.errors import DstecError, FileRefusedError
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.arc import ArcRows
from dstec.formats.parsing.content import Content
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName
from dstec.formats.parsing.parser import parse
from dstec.formats.parsing.preamble import COLUMN_LINE
from dstec.stream.state.runners import SourceKind

_LABEL = "replay"
_LONGEST_STEP_S = 15 * MINUTE  # Of the replay's clock, between two rounds of the alert rules.
_SHORTEST_ROUND_S = 0.01  # Of the machine's clock.
_LONGEST_SILENCE_S = 2 * DAY  # Every alert about a silence has fired by then. The rest is skipped.
_LINGER_S = 10  # Of the machine's clock, for subscribers and notifiers to get the last messages.


class Delivery(NamedTuple):
    """A version of a file, and when it arrives, in Unix seconds."""

    time: float
    name: FileName
    data: bytes


def deliveries_of(paths: Mapping[FileName, str], every_s: float) -> Iterator[Delivery]:
    """The versions of all the files, in the order of arrival. One day is in memory at a time.

    A live feed is NRT, so a FIN file grows under that name. If its NRT file is given too, the FIN
    file comes whole at the end of its day.
    """
    for _, names in groupby(sorted(paths), key=lambda name: name.day):
        files = []
        for name in names:
            live = replace(name, product="NRT")
            if name == live or live not in paths:
                files.append(_versions(paths[name], live, every_s))
            else:
                files.append(_versions(paths[name], name, math.inf))
        yield from heapq.merge(*files, key=lambda each: each.time)


def _versions(path: str, name: FileName, every_s: float) -> Iterator[Delivery]:
    """A version for each `every_s` that has new rows. The last is the file itself, byte for byte.

    A file that cannot be parsed comes at the end of its day, for the daemon to refuse.
    """
    data = read_whole(Path(path))
    try:
        content = parse(name.spelt(), [data])
    except FileRefusedError:
        yield Delivery(name.end_unix_s, name, data)
        return
    newest = gpstime.to_unix_s(content.newest_epoch) if content.newest_epoch else name.end_unix_s
    time, before = name.start_unix_s + every_s, 0
    while time < min(newest, name.end_unix_s):
        rows = sorted(row for arc in content.arcs for row in _rows_until(arc, time))
        if len(rows) > before:
            yield Delivery(time, name, _file_of(content, rows))
        time, before = time + every_s, len(rows)
    yield Delivery(max(newest, min(time, name.end_unix_s)), name, data)


def _rows_until(arc: ArcRows, unix_s: float) -> Iterator[str]:
    """An arc's lines up to a time. If its reference is still to come, its highest row is that."""
    until = gpstime.from_unix_s(unix_s)
    if arc.start > until:
        return
    values = arc.values()
    values = values[values[:, 0] <= until]
    if arc.key.reference_epoch <= until:
        epoch: float = arc.key.reference_epoch
        angles = [[it.elevation, it.azimuth, it.ipp_lat, it.ipp_lon] for it in arc.references()]
    else:
        epoch, stec, _, *highest = values[values[:, 3].argmax()].tolist()
        values[:, 2] = (values[:, 1] - stec).round(4)
        angles = [highest] * len(values)
    reference = _stamp(epoch)
    for (time, *numbers), at_reference in zip(values.tolist(), angles, strict=False):
        cells = _stamp(time), arc.key.prn, arc.key.sat_id, *numbers, *at_reference, reference
        yield "\t".join(map(str, cells))


def _stamp(epoch: float) -> str:
    return gpstime.to_gpst(epoch).isoformat(" ", "microseconds").replace("-", "/")


def _file_of(content: Content, rows: list[str]) -> bytes:
    header = [f"{key}:{value}" for key, value in content.header.items()]
    return "\n".join([*header, "-" * 120, COLUMN_LINE, *rows, ""]).encode()


class Outage(NamedTuple):
    """The source fails from this time until its next delivery."""

    time: float
    cause: str


class _FinishedError(Exception):
    """The data has ended, and so does the daemon."""


class Player:
    """The daemon's clock and its only source. Times are Unix seconds.

    The clock starts at `start`, runs `speed` times as fast as the machine's, and never overtakes
    `ceiling`. `on_time` is given its time as it moves. With `on_end` the daemon stays up after the
    data, and the clock stands still.
    """

    busy = False  # The clock waits for each delivery, so none is ever overdue.

    def __init__(
        self,
        events: Iterator[Delivery | Outage],
        start: float,
        speed: float,
        on_time: Callable[[float], None] = lambda now: None,
        on_end: Callable[[], None] | None = None,
        ceiling: Callable[[], float] = lambda: math.inf,
    ) -> None:
        self._events = events
        self._now = self._checked_until = start
        self._speed, self._ceiling = speed, ceiling
        self._on_time, self._on_end = on_time, on_end
        self._moved = monotonic()
        self.health = source.SourceTracker.start(SourceKind.FOLDER, _LABEL, start)
        self.left_out: dict[str, str] = {}  # The outcome of each file that is not in whole.

    async def play(self, settings: Settings, extras: Extras, on_start: OnStart) -> None:
        """Run the daemon on a simulated stream. With no broker named, its own is thrown away."""
        round_s = max(_SHORTEST_ROUND_S, _LONGEST_STEP_S / self._speed / 2)
        interval = Period(min(round_s, settings.alerts.interval))
        with tempfile.TemporaryDirectory(prefix="dstec-replay-") as folder:
            settings = replace(
                settings,
                nats=replace(settings.nats, simulated=True),
                # Not 4222, where a real subscriber may be waiting for its broker to return.
                embedded=EmbeddedSettings(data_dir=folder, port=0),
                alerts=replace(settings.alerts, interval=interval),
            )
            try:
                await run_forever(settings, extras, on_start, lambda: self._now, self._attach)
            except* _FinishedError:
                pass

    def _attach(self, daemon: DaemonState, take: source.Take) -> list[source.Source]:
        self._daemon, self._take = daemon, take
        return [self]

    async def run(self) -> None:
        """Play everything, and then end the daemon, unless it is to stay up."""
        await self.run_once()
        if self._on_end:
            self._on_end()
            return
        await self._wait_for_readers()
        raise _FinishedError

    async def run_once(self) -> None:
        """Play every event, and wait until all that follows from the last is published."""
        await self._refuse_used_stream()
        while event := await asyncio.to_thread(next, self._events, None):
            await self._advance(min(event.time, self._now + _LONGEST_SILENCE_S), self._speed)
            if event.time > self._now:
                await self._advance(event.time, math.inf, _LONGEST_SILENCE_S)
            if isinstance(event, Outage):
                self.health.failed(_LABEL, event.cause, self._now)
            else:
                await self._deliver(event)
        settings = self._daemon.settings  # Open arcs complete, and the last hole is confirmed.
        await self._advance(self._now + max(settings.arcs.quiet_after, settings.alerts.gap_confirm))
        await self._advance(self._now + 2 * _LONGEST_STEP_S)

    async def _refuse_used_stream(self) -> None:
        """Raise DstecError if the stream has files of these days, which would outrank ours."""
        statuses = await self._daemon.alerts.statuses.refresh()
        if self.health.files:
            raise DstecError("the broker has lost messages of this replay: start it again")
        if later := [each.name.day for each in statuses if each.name.end_unix_s > self._now]:
            raise DstecError(
                f"the stream at {self._daemon.bus.label} already has data up to {max(later)}, and "
                f"this replay starts on {utc(self._now):%F}: use an empty broker, or none"
            )

    async def _advance(
        self, until: float, speed: float = math.inf, step_s: float = _LONGEST_STEP_S
    ) -> None:
        """Move the clock to a time, at most `step_s` ahead of the daemon's finished work."""
        while self._now < until:
            await asyncio.sleep(self._daemon.settings.alerts.interval / 2)
            alerts = self._daemon.alerts
            context = alerts.context
            if not (context.catching_up or context.activity.is_behind(alerts.statuses.position)):
                self._checked_until = context.now
            elapsed_s, self._moved = monotonic() - self._moved, monotonic()
            limit = min(until, self._checked_until + step_s, self._ceiling())
            self._now = max(self._now, min(limit, self._now + speed * elapsed_s))
            self._on_time(self._now)

    async def _deliver(self, delivery: Delivery) -> None:
        """Offer a version to the daemon, and note it if the stream does not take it whole."""
        name, data, now = delivery.name, delivery.data, self._now
        version = source.Version(
            name, name.spelt(), _LABEL, data, source.digest_of(data), now, now, settled=True
        )
        try:
            outcome = await self._take(version, source.no_refetch)
        except source.NotTakenError as error:
            raise DstecError(f"{version.file}: {error}") from None
        self.health.files += 1
        self.health.saw(name)
        self.health.worked(_LABEL, now)
        if outcome in ("accepted", "unchanged", "known"):
            self.left_out.pop(version.file, None)
        else:
            self.left_out[version.file] = outcome

    async def _wait_for_readers(self) -> None:
        """Wait a little, until no consumer of the stream has messages left to get."""
        deadline = monotonic() + _LINGER_S
        while monotonic() < deadline:
            consumers = (await self._daemon.bus.api("CONSUMER.LIST.DSTEC"))["consumers"]
            if not any(each["num_pending"] or each["num_ack_pending"] for each in consumers):
                return
            await asyncio.sleep(0.1)

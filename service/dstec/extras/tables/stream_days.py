"""The stream as a source of tables.

A day's checkpoint says which arcs it has, and so which are missing. An arc message holds its
records as columns, so single records are read only for open arcs and odd ones.
"""

import struct
from collections.abc import Iterable, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from dstec.client.fold import Fold
from dstec.extras.tables import column_table, days
from dstec.formats.arcs.comparison import fingerprint_of
from dstec.formats.arcs.site_stats import same_site, site_label
from dstec.formats.checkpoint import UNACCOUNTED, ArcMessageKey, ArcState
from dstec.formats.ionosphere.irregularity import irregularity_of_message
from dstec.formats.ionosphere.locate import located_sites
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.ionosphere.vertical import vertical_tec_of_message
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.arc import arc_prefix, digest_of_rows, key_of
from dstec.formats.parsing.checks import CUT_OFF, cut_off, with_cut_off
from dstec.formats.parsing.content import FUTURE_EPOCH
from dstec.formats.parsing.names import FileName
from dstec.messages import Arc, Record, Site, decode
from dstec.stream.bus.access import outlasting_election
from dstec.stream.bus.connection import Bus, Stored
from dstec.stream.state.activity import FileLevels, StoredArc
from dstec.stream.state.alerts import AlertState
from dstec.stream.state.audit import count_messages
from dstec.stream.state.stored_file import (
    FileState,
    beacon_of,
    cause_of_shortfall,
    file_state,
    read_file,
)
from dstec.stream.state.subjects import ALERT_STATE, levels_subject
from dstec.stream.state.tables import Statuses, read_state

_HALF_PASS_S = 1800  # No row is further than this from its arc's reference epoch.
_angles = attrgetter(*column_table.ANGLES)
_measured = attrgetter("stec", "dstec", *column_table.ANGLES)

_decode_key = msgspec.json.Decoder(ArcMessageKey).decode
_decode_arc = msgspec.json.Decoder(Arc).decode


class ArcValues(NamedTuple):
    """The rows of one arc."""

    values: NDArray[np.float64]  # Row by epoch, the six measured values and four of the reference.
    flags: Sequence[tuple[str, ...]]


def from_message(arc: Arc, digest: str) -> ArcValues | None:
    """The rows in an arc message, or None unless they have the digest of its records.

    The message has one reference for all its rows, and times in UTC. Records may each have
    their own reference, and in a leap second UTC does not tell GPS time.
    """
    series, reference = arc.series, _angles(arc.reference)
    ahead_s = gpstime.ahead_of_utc_s(gpstime.from_gpst(arc.reference.epoch_gpst))
    values = np.empty((arc.count, 11))
    pack = struct.Struct(f"{arc.count}d").pack  # Three times as quick as numpy, from lists.
    packed = b"".join([pack(*column) for column in (series.offset, *_measured(series))])
    values[:, :7] = np.frombuffer(packed).reshape(7, -1).T
    start = column_table.unix_us(arc.start) + ahead_s * gpstime.SECOND
    values[:, 0] = np.rint(values[:, 0] * gpstime.SECOND) + start
    values[:, 7:] = reference
    flagged = [each for each in enumerate(series.flags) if each[1]] if arc.flags else []
    found = digest_of_rows(values[:, :7], [(*reference, arc.count)], flagged)
    return ArcValues(values, series.flags) if found == digest else None


def from_records(records: Sequence[Record]) -> ArcValues:
    """The rows of an arc's records."""
    rows = [
        (gpstime.from_gpst(each.epoch_gpst), *_measured(each), *_angles(each.reference))
        for each in records
    ]
    return ArcValues(np.array(rows), [each.flags for each in records])


class Stream:
    """The days that the stream holds, or should hold."""

    def __init__(self, bus: Bus, sites: SiteTable, simulated: bool = False) -> None:
        self.bus = bus
        self.simulated = simulated
        self.sites = sites
        self.unnamed: column_table.Unnamed = []
        self._unaccounted: dict[FileName, int] = {}  # Each with its checkpoint's sequence.

    async def names(self) -> list[FileName]:
        """The files that have a status, and those that the broker has lost the state of."""
        statuses = Statuses(self.bus)

        async def find_names() -> list[FileName]:
            known = {status.name for status in await statuses.refresh()}
            check = await count_messages(self.bus, statuses.rows.values())
            for name in check.unaccounted:
                self._unaccounted[name] = (await file_state(self.bus, name)).sequence
            return sorted(known | check.unaccounted)

        return await outlasting_election(find_names)

    async def day(self, name: FileName) -> "StreamDay":
        if not self.unnamed:
            read = partial(read_state, self.bus, ALERT_STATE, AlertState)
            self.unnamed += (await outlasting_election(read))[1].unnamed_sites
        state = await file_state(self.bus, name)
        return StreamDay(self, state, self._unaccounted.get(name) == state.sequence)


class StreamDay:
    """A day as of its last status, so never half of a version.

    While the next version is being published, the checkpoint does not describe that day, so
    every record is read. `unaccounted` says that the broker has lost the newest checkpoint.
    """

    def __init__(self, stream: Stream, state: FileState, unaccounted: bool) -> None:
        self._stream = stream
        self._state = state
        self.checkpoint = state.checkpoint
        self._status = status = state.status
        self.unaccounted = unaccounted
        self._damaged = unaccounted or state.is_damaged
        self._states: dict[str, ArcState] | None = None
        if state.between_versions:
            self._states = {label: arc for label, arc in state.checkpoint.arcs.items() if arc.count}
        self._prefix = arc_prefix(status.name)
        self._arcs: dict[str, Arc] | None = None
        self.simulated = stream.simulated
        behind = status.problem or status.withheld
        self.doubt = days.NOT_PUBLISHED if behind else days.REJECTED if status.rejections else None

    @property
    def fingerprint(self) -> str:
        """A hash of the arcs' values and one of their revisions, or empty if not known."""
        if self._states is None or self._damaged:
            return ""
        states = self._states.items()
        values = fingerprint_of((label, each.digest) for label, each in states)
        history = fingerprint_of((k, f"{v.revision} {v.completed}") for k, v in states)
        return f"{values}.{history}"

    @property
    def origin(self) -> days.Origin:
        checkpoint = self.checkpoint
        return days.Origin(
            checkpoint.modified,
            superseded=checkpoint.superseded,
            stream=checkpoint.status.first_whole,
            republished=checkpoint.republished,
        )

    async def rows(self, kind: column_table.Kind, query: days.Query) -> days.DayRows:
        """The day's table, with the reason if it has less than the checkpoint counts."""
        if self._states is None:
            table, short = await self._folded_table(kind)
        else:
            table, missing = await self._counted_table(kind, self._states, query)
            short = any(self._may_be_selected(label, query) for label in missing)
        return days.DayRows(table, await self._reason() if short or self._damaged else None)

    async def levels(self) -> FileLevels:
        """The levels of the day's arcs, from which activity is made."""
        bus, subject = self._stream.bus, levels_subject(self._status.name)
        _, stored = await outlasting_election(lambda: read_state(bus, subject, FileLevels))
        return await updated_levels(bus, self._state, stored)

    async def _reason(self) -> days.MissingReason:
        """Why the day is short, given that it is."""
        cause = await cause_of_shortfall(self._stream.bus, self._state)
        return days.LOST if self._damaged or cause == "lost" else days.EXPIRED

    async def _counted_table(
        self, kind: column_table.Kind, every_state: dict[str, ArcState], query: days.Query
    ) -> tuple[column_table.ColumnTable, set[str]]:
        """The table of the arcs that the checkpoint has, and the labels of those that it lacks."""
        states = {k: v for k, v in every_state.items() if query.admits_beacon(beacon_of(k))}
        if self._arcs is None:
            self._arcs = await self._read_arcs(every_state)
        arcs = self._arcs
        if kind == "arc":
            completed = {k for k, v in states.items() if v.completed or v.digest == UNACCOUNTED}
            return self._arc_table(arcs.values()), completed - arcs.keys()
        # An arc message outlives its first records, and a table has only what has not expired.
        rows = await self._read_rows(states, {} if await self._reason() == days.EXPIRED else arcs)
        whole = {
            label
            for label, each in rows.items()
            if len(each.flags) >= states[label].count and states[label].digest != UNACCOUNTED
        }
        revisions = {label: state.revision for label, state in states.items()}
        return self._record_table(rows, revisions, arcs), states.keys() - whole

    async def _read_arcs(self, states: dict[str, ArcState]) -> dict[str, Arc]:
        """The current arc messages, by label."""
        arcs = {}
        for arc in (await self._fold(["arc"])).arcs():
            label = arc.arc.removeprefix(self._prefix)
            state = states.get(label)
            if state and (arc.revision, arc.count) == (state.revision, state.count):
                arcs[label] = arc
        return arcs

    async def _read_rows(
        self, states: dict[str, ArcState], arcs: dict[str, Arc]
    ) -> dict[str, ArcValues]:
        """The rows of each arc, from its message in `arcs` if that will do, or else its records."""
        rows = {
            label: values
            for label, state in states.items()
            if label in arcs and (values := from_message(arcs[label], state.digest))
        }
        if beacons := {beacon_of(label) for label in states.keys() - rows.keys()}:
            fold = await self._fold(["record"], beacons if rows or len(beacons) < 10 else None)
            for label in states.keys() - rows.keys():
                records = fold.records(self._prefix + label)
                if records and records[0].revision == states[label].revision:
                    rows[label] = from_records(records)
        return rows

    async def _folded_table(self, kind: column_table.Kind) -> tuple[column_table.ColumnTable, bool]:
        """The table of all the day's messages, and whether it has less than the status counts."""
        records: dict[str, list[Record]] = {}
        for record in (await self._fold(["record", "retraction"])).records():
            records.setdefault(record.arc.removeprefix(self._prefix), []).append(record)
        fold = await self._fold(["arc", "retraction"])
        short = sum(map(len, records.values())) < self._status.records
        if kind == "arc":
            missing = (await read_file(self._stream.bus, self._state, ["arc"])).missing
            return self._arc_table(fold.arcs()), short or bool(missing)
        rows = {label: from_records(each) for label, each in records.items()}
        revisions = {label: each[0].revision for label, each in records.items()}
        arcs = {arc.arc.removeprefix(self._prefix): arc for arc in fold.arcs()}
        return self._record_table(rows, revisions, arcs), short

    async def _fold(self, kinds: Sequence[str], beacons: set[str] | None = None) -> Fold:
        """Fold the day's messages of some types and beacons, up to its status."""
        fold, through = Fold(), self._state.status_sequence or self._state.sequence

        def apply(stored: Stored) -> None:
            if stored.sequence <= through and (message := decode(stored.payload)):
                fold.apply(message)

        await read_file(self._stream.bus, self._state, kinds, beacons, apply)
        return fold

    def _arc_table(self, arcs: Iterable[Arc]) -> column_table.ColumnTable:
        return column_table.arc_table(
            self._status.name, self.simulated, list(map(with_cut_off, arcs)), self._stream.unnamed
        )

    def _record_table(
        self, rows: dict[str, ArcValues], revisions: dict[str, int], arcs: dict[str, Arc]
    ) -> column_table.ColumnTable:
        """Join the arcs' rows into a table, with their sites and `cut_off`."""
        rows = dict(sorted(rows.items(), key=lambda item: (item[1].values[-1, 0], item[0])))
        sites = {label: arc.site for label, arc in arcs.items()}
        sites |= self._locate({k: v for k, v in rows.items() if k not in arcs}, sites.values())
        epoch, *values = _joined(rows.values())
        counts = [len(each.flags) for each in rows.values()]
        arc = np.arange(len(rows)).repeat(counts)
        references = np.array([key_of(label).reference_epoch for label in rows], np.int64)
        flag_sets: dict[tuple[str, ...], int] = {}
        codes = [
            flag_sets.setdefault(it, len(flag_sets)) for own in rows.values() for it in own.flags
        ]
        flags = column_table.Texts(
            [" ".join(each) for each in flag_sets], np.array(codes, np.int64)
        )
        # Releases before 1.2.0 stored no such flag.
        flags = flags.with_word(CUT_OFF, cut_off(arc, epoch, values[0], values[1], references[arc]))
        return column_table.record_table(
            self._status.name,
            self.simulated,
            [column_table.ArcAttributes(label, revisions[label], sites[label]) for label in rows],
            arc,
            epoch.astype(np.int64),
            values,
            flags,
            self._stream.unnamed,
        )

    def _locate(
        self, rows: dict[str, ArcValues], published: Iterable[Site | None]
    ) -> dict[str, Site | None]:
        """Locate open arcs. A site keeps the name that the daemon gave it that day."""
        counts = [len(each.flags) for each in rows.values()]
        found = located_sites(counts, _joined(rows.values())[3:7], self._stream.sites)
        known = list(filter(None, published))

        def renamed(site: Site) -> Site:
            place = Site(site.lat, site.lon)
            name = next((each.name for each in known if same_site(each, place)), site.name)
            return Site(site.lat, site.lon, name)

        return {label: site and renamed(site) for label, site in zip(rows, found, strict=True)}

    def _may_be_selected(self, label: str, query: days.Query) -> bool:
        """Whether the query's time range may have rows of an arc that cannot be read."""
        reference_s = gpstime.to_unix_s(key_of(label).reference_epoch)
        first_s, last_s = reference_s - _HALF_PASS_S, reference_s + _HALF_PASS_S
        spans = [] if self._status.unfinished_since else self._status.coverage
        if spans and spans[0][0] <= reference_s <= spans[-1][1]:
            first_s, last_s = max(first_s, spans[0][0]), min(last_s, spans[-1][1])
        return query.overlaps(first_s, last_s)


def _joined(rows: Iterable[ArcValues]) -> list[np.ndarray]:
    """The columns of several arcs, one arc after another."""
    return list(np.concatenate([np.empty((0, 11)), *(each.values for each in rows)]).T)


async def updated_levels(bus: Bus, state: FileState, stored: FileLevels) -> FileLevels:
    """Bring a file's levels up to its checkpoint. Those of arcs that have expired are kept."""
    if stored.has_vertical_tec and (stored.through >= state.sequence or not state.between_versions):
        return stored
    prefix, arcs, due = arc_prefix(state.status.name), dict(stored.arcs), state.checkpoint.arcs

    def is_current(label: str) -> bool:
        own = arcs.get(label)
        return bool(own and (own.revision, own.count) == (due[label].revision, due[label].count))

    def take(message: Stored) -> None:
        label = _decode_key(message.payload).arc.removeprefix(prefix)
        if label in due and not (stored.has_vertical_tec and is_current(label)):
            arcs[label] = _stored_arc(_decode_arc(message.payload))

    read = await read_file(bus, state, ["arc"], None, take)
    current = {label: arcs[label] for label in filter(is_current, due)}
    condition = read.condition if state.is_damaged or read.missing - current.keys() else "whole"
    unfinished = state.status.first_whole is None
    return FileLevels(read.position, current, condition, unfinished, has_vertical_tec=True)


def _stored_arc(arc: Arc) -> StoredArc:
    site, irregularity = arc.site, irregularity_of_message(arc)
    if site is None or irregularity is None or FUTURE_EPOCH in arc.flags:
        return StoredArc(arc.revision, arc.count, None)
    start, end = arc.start.timestamp(), arc.end.timestamp()
    level = (start, end, site.lat, site.lon, irregularity, site_label(site))
    return StoredArc(arc.revision, arc.count, level, vertical_tec_of_message(arc) or 0.0)

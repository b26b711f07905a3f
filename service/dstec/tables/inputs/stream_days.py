"""The stream as a source of tables.

A day's checkpoint says which arcs it has, and so what has expired. An arc message holds its
records as columns, so single records are read only for open arcs and odd ones.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec import Struct

from dstec.arcs.comparison import fingerprint_of
from dstec.arcs.site_stats import same_site
from dstec.bus.access import outlasting_election
from dstec.bus.connection import Bus, Stored
from dstec.bus.reader import Reader
from dstec.client.fold import Fold
from dstec.client.replay import file_messages
from dstec.errors import BrokerError
from dstec.ionosphere.sites import SiteTable
from dstec.messages import Arc, File, Record, Site
from dstec.parsing import gpstime
from dstec.parsing.arc import arc_prefix, key_of
from dstec.parsing.names import FileName
from dstec.state.checkpoint import ArcState, Checkpoint
from dstec.state.format import load_state
from dstec.state.status import FileStatus
from dstec.state.subjects import ALERT_STATE, ALL_STATUSES, checkpoint_subject, status_subject
from dstec.tables.column_table import (
    ArcAttributes,
    ColumnTable,
    Texts,
    Unnamed,
    arc_table,
    record_table,
)
from dstec.tables.columns import Kind
from dstec.tables.days import EXPIRED, NOT_PUBLISHED, REJECTED, DayRows
from dstec.tables.inputs.arc_values import ArcValues, from_message, from_records
from dstec.tables.query import Query
from dstec.tables.sites import located_sites

_HALF_PASS_S = 1800  # No row is further than this from its arc's reference epoch.


class _Named(Struct):
    name: FileName


class _Labelled(Struct):
    unnamed_sites: Unnamed = []


def name_in(status: Stored) -> FileName:
    return msgspec.json.decode(status.payload, type=_Named).name


class _Summaries(NamedTuple):
    arcs: dict[str, Arc]  # By label.
    reach_back: bool  # The file messages account for every current record.


class Stream:
    def __init__(self, bus: Bus, sites: SiteTable, simulated: bool = False) -> None:
        self.bus = bus
        self.simulated = simulated
        self.sites = sites
        self.unnamed: Unnamed = []

    async def names(self) -> list[FileName]:
        return sorted({name_in(each) async for each in Reader(self.bus, [ALL_STATUSES]).stored()})

    async def day(self, name: FileName) -> "StreamDay":
        if not self.unnamed and (alerts := await self._last(ALERT_STATE)):
            self.unnamed += msgspec.json.decode(alerts.payload, type=_Labelled).unnamed_sites
        checkpoint = await self._last(checkpoint_subject(name))
        status = await self._last(status_subject(name))
        if not (checkpoint and status):
            raise BrokerError(f"the stream no longer knows {name.spelt()}: try again")
        # Only the last batch of a version has a status, just before its checkpoint.
        settled = checkpoint.sequence == status.sequence + 1
        states = load_state(checkpoint.payload, Checkpoint).arcs if settled else None
        return StreamDay(self, load_state(status.payload, FileStatus), status.sequence, states)

    async def _last(self, subject: str) -> Stored | None:
        return await outlasting_election(lambda: self.bus.get(last_by_subj=subject))


class StreamDay:
    """A day as of its last status, so never half of a version.

    `states` is None while the next version is being published. Then every record is read.
    """

    def __init__(
        self, stream: Stream, status: FileStatus, through: int, states: dict[str, ArcState] | None
    ) -> None:
        self._stream = stream
        self._status = status
        self._through = through
        self._states = states and {label: each for label, each in states.items() if each.count}
        self._prefix = arc_prefix(status.name)
        self._summaries: _Summaries | None = None
        self.simulated = stream.simulated
        behind = status.problem or any(each.withheld for each in status.offers)
        self.doubt = NOT_PUBLISHED if behind else REJECTED if status.rejections else None

    @property
    def fingerprint(self) -> str:
        if self._states is None:
            return ""
        states = self._states.items()
        values = fingerprint_of((label, each.digest) for label, each in states)
        history = fingerprint_of((k, f"{v.revision} {v.completed}") for k, v in states)
        return f"{values}.{history}"

    async def rows(self, kind: Kind, query: Query) -> DayRows:
        if self._states is None:
            return await self._folded_part(kind)
        states = {k: v for k, v in self._states.items() if query.admits_beacon(_prn(k))}
        self._summaries = self._summaries or await self._read_summaries(self._states)
        arcs = self._summaries.arcs
        missing = [label for label, each in states.items() if each.completed and label not in arcs]
        if kind == "arc":
            table = self._arc_table(arcs.values())
        else:
            # Where anything has expired, an arc message may have outlived its first records.
            trusted = arcs if self._summaries.reach_back and not missing else {}
            rows = await self._rows(states, trusted)
            missing = [
                k for k, v in states.items() if k not in rows or len(rows[k].flags) < v.count
            ]
            table = self._record_table(rows, {k: v.revision for k, v in states.items()}, arcs)
        lacks = any(self._may_be_selected(label, query) for label in missing)
        return DayRows(table, EXPIRED if lacks else None)

    async def _read_summaries(self, states: dict[str, ArcState]) -> _Summaries:
        arcs, accounted, reach_back, bus = {}, 0, True, self._stream.bus
        async for message in file_messages(bus, self._status, self._through, ["arc", "file"]):
            if isinstance(message, Arc):
                label = message.arc.removeprefix(self._prefix)
                state = states.get(label)
                if state and (message.revision, message.count) == (state.revision, state.count):
                    arcs[label] = message
            elif isinstance(message, File):
                accounted += message.published.records
                if message.outcome in ("accepted", "unchanged"):
                    anew = message.published.records >= message.records
                    reach_back = anew or (reach_back and accounted >= message.records)
                    accounted = message.records
        return _Summaries(arcs, reach_back)

    async def _rows(
        self, states: dict[str, ArcState], arcs: dict[str, Arc]
    ) -> dict[str, ArcValues]:
        rows = {
            label: values
            for label, state in states.items()
            if label in arcs and (values := from_message(arcs[label], state.digest))
        }
        if beacons := sorted({_prn(label) for label in states.keys() - rows.keys()}):
            fold = await self._fold(["record"], beacons if rows or len(beacons) < 10 else ["*"])
            for label in states.keys() - rows.keys():
                records = fold.records(self._prefix + label)
                if records and records[0].revision == states[label].revision:
                    rows[label] = from_records(records)
        return rows

    async def _folded_part(self, kind: Kind) -> DayRows:
        records: dict[str, list[Record]] = {}
        for record in (await self._fold(["record", "retraction"], ["*"])).records():
            records.setdefault(record.arc.removeprefix(self._prefix), []).append(record)
        fold = await self._fold(["arc", "retraction"], ["*"])
        lack = EXPIRED if sum(map(len, records.values())) < self._status.records else None
        if kind == "arc":
            return DayRows(self._arc_table(fold.arcs()), lack)
        rows = {label: from_records(each) for label, each in records.items()}
        revisions = {label: each[0].revision for label, each in records.items()}
        arcs = {arc.arc.removeprefix(self._prefix): arc for arc in fold.arcs()}
        return DayRows(self._record_table(rows, revisions, arcs), lack)

    async def _fold(self, kinds: Sequence[str], beacons: Sequence[str]) -> Fold:
        fold, bus = Fold(), self._stream.bus
        async for message in file_messages(bus, self._status, self._through, kinds, beacons):
            fold.apply(message)
        return fold

    def _arc_table(self, arcs: Iterable[Arc]) -> ColumnTable:
        return arc_table(self._status.name, self.simulated, list(arcs), self._stream.unnamed)

    def _record_table(
        self, rows: dict[str, ArcValues], revisions: dict[str, int], arcs: dict[str, Arc]
    ) -> ColumnTable:
        rows = dict(sorted(rows.items(), key=lambda item: (item[1].values[-1, 0], item[0])))
        sites = {label: arc.site for label, arc in arcs.items()}
        sites |= self._locate({k: v for k, v in rows.items() if k not in arcs}, sites.values())
        epoch, *values = _joined(rows.values())
        flag_sets: dict[tuple[str, ...], int] = {}
        codes = [
            flag_sets.setdefault(each, len(flag_sets))
            for arc in rows.values()
            for each in arc.flags
        ]
        return record_table(
            self._status.name,
            self.simulated,
            [ArcAttributes(label, revisions[label], sites[label]) for label in rows],
            np.arange(len(rows)).repeat([len(each.flags) for each in rows.values()]),
            epoch.astype(np.int64),
            values,
            Texts([" ".join(each) for each in flag_sets], np.array(codes, np.int64)),
            self._stream.unnamed,
        )

    def _locate(
        self, rows: dict[str, ArcValues], published: Iterable[Site | None]
    ) -> dict[str, Site | None]:
        """A site takes the name that the daemon gave it that day, since its table may differ."""
        counts = [len(each.flags) for each in rows.values()]
        found = located_sites(counts, _joined(rows.values())[3:7], self._stream.sites)
        known = list(filter(None, published))

        def renamed(site: Site) -> Site:
            place = Site(site.lat, site.lon)
            name = next((each.name for each in known if same_site(each, place)), site.name)
            return Site(site.lat, site.lon, name)

        return {label: site and renamed(site) for label, site in zip(rows, found, strict=True)}

    def _may_be_selected(self, label: str, query: Query) -> bool:
        reference_s = gpstime.to_unix_s(key_of(label).reference_epoch)
        first_s, last_s = reference_s - _HALF_PASS_S, reference_s + _HALF_PASS_S
        spans = [] if self._status.unfinished_since else self._status.coverage
        if spans and spans[0][0] <= reference_s <= spans[-1][1]:
            first_s, last_s = max(first_s, spans[0][0]), min(last_s, spans[-1][1])
        return query.overlaps(first_s, last_s)


def _prn(label: str) -> str:
    return label.partition("_")[0]


def _joined(rows: Iterable[ArcValues]) -> list[np.ndarray]:
    return list(np.concatenate([np.empty((0, 11)), *(each.values for each in rows)]).T)

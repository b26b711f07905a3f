"""A version beside its checkpoint: where and when it came, and how its rows differ."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from msgspec import Struct

from dstec.formats.checkpoint import UNACCOUNTED, Checkpoint, Offer
from dstec.formats.parsing.arc import ArcRows, arc_prefix, records_of
from dstec.formats.parsing.content import Content, credible, future_after, with_future_flagged
from dstec.messages import Record

_Values = set[tuple[object, ...]]


class Arrival(Struct, frozen=True):
    """All that is known of a version but its rows. Times are Unix seconds."""

    digest: str
    modified: float | None
    now: float
    source: str = ""
    file: str = ""
    place: str = ""  # The path or address, of which a source may have several for one file.
    appeared: float | None = None
    archival: bool = False
    settled: bool = True  # The bytes have stopped changing.
    forced: bool = False  # Someone has chosen this version by hand.
    expired: frozenset[str] = frozenset()  # Arcs whose messages have gone, and are wanted back.
    by_timer: bool = False  # No source offers it: its open arcs are due to complete.
    # After a tie: the stream's records, in every revision, of the beacons in doubt.
    # The version was then read once more, so it is no older than the checkpoint.
    held: Sequence[Record] | None = None

    @property
    def written(self) -> float | None:
        """The modification time, unless it lies in the future."""
        return credible(self.modified, self.now)

    @property
    def refusal_mark(self) -> str:
        """How a checkpoint remembers that this version's refusal was reported."""
        return f"{self.digest}@{self.modified}"

    def is_at(self, offer: Offer) -> bool:
        """Whether an earlier offer came from the same place."""
        if offer.place:
            return offer.place == self.place
        return (offer.source, offer.file) == (self.source, self.file)


def offer_at(checkpoint: Checkpoint, arrival: Arrival) -> Offer | None:
    """What the same place gave last."""
    return next(filter(arrival.is_at, offers_of(checkpoint)), None)


def offers_of(checkpoint: Checkpoint) -> list[Offer]:
    """What each place gave last. Release 1.0.0 kept only the last version's source and name."""
    status = checkpoint.status
    if status.offers or checkpoint.whole_digest is None:
        return status.offers
    modified = credible(checkpoint.modified, status.taken)
    digest, taken = checkpoint.whole_digest, status.taken
    return [
        Offer(status.source, "", status.file, digest, modified, taken, follows=True, published=True)
    ]


def fingerprint_of(digests: Iterable[tuple[str, str]]) -> str:
    """One name for the labels and digests of all of a version's arcs."""
    return hashlib.sha256(repr(sorted(digests)).encode()).hexdigest()[:12]


def values_fingerprint(content: Content) -> str:
    """The fingerprint of a version's values, whatever the order and form of its bytes."""
    return fingerprint_of((arc.label, arc.digest(arc.count)) for arc in content.arcs)


class Novelty(NamedTuple):
    """What a version's rows are to the stream's records of every revision."""

    news: bool  # It has a row that the stream has never held.
    undoes: bool  # It has a row that the stream has replaced or retracted.


class Comparison:
    """A version's arcs beside a checkpoint's.

    `content` has its future rows flagged, as the published arcs have.
    """

    def __init__(self, content: Content, checkpoint: Checkpoint) -> None:
        self._content = content
        self._checkpoint = checkpoint
        self._unlike: list[ArcRows] = []
        self.adds = False  # It has further arcs, or further rows at the end of one.
        self.revises = False  # It has a published arc in another form.
        self.revives = False  # It has an arc that was retracted.
        for arc in content.arcs:
            state = checkpoint.arcs.get(arc.label)
            if state is None or not state.count:
                self.adds, self.revives = True, self.revives or state is not None
            elif state.count > arc.count or arc.digest(state.count) != state.digest:
                self.revises = True
            elif state.count < arc.count:
                self.adds = True
            else:
                continue
            self._unlike.append(arc)
        labels = {arc.label for arc in content.arcs}
        self.removes = any(
            state.count and label not in labels for label, state in checkpoint.arcs.items()
        )
        newest, published = content.newest_epoch or 0, checkpoint.newest_epoch or 0
        self.ends_later, self.ends_earlier = newest > published, newest < published

    @property
    def same(self) -> bool:
        return not (self._unlike or self.removes)

    @property
    def beacons_in_doubt(self) -> tuple[str, ...]:
        """The PRNs whose published records `novelty` needs."""
        return tuple(sorted({arc.key.prn for arc in self._unlike}))

    def novelty(self, held: Sequence[Record]) -> Novelty:
        """Compare the arcs that differ with the stream's records, row by row.

        A checkpoint alone cannot tell a mended arc from an earlier part of it.
        """
        prefix, states = arc_prefix(self._content.name), self._checkpoint.arcs
        current, former = defaultdict[str, list[Record]](list), defaultdict[str, list[Record]](list)
        counts = Counter[str]()
        for record in held:
            label = record.arc.removeprefix(prefix)
            state = states.get(label)
            if state is None or record.revision < state.revision:
                former[record.prn].append(record)
            elif state.digest != UNACCOUNTED:
                current[record.prn].append(record)
                counts[label] += 1
        expired = {
            label.partition("_")[0]
            for label, state in states.items()
            if counts[label] < state.count and state.digest != UNACCOUNTED
        }

        @cache
        def known(prn: str, rising: bool) -> tuple[_Values, _Values]:
            return _values(current[prn], rising), _values(former[prn], rising)

        news = undoes = False
        for arc in self._unlike:
            if arc.key.prn in expired and self._may_be_an_earlier_part(arc):
                continue
            rising = arc.key.reference_epoch == arc.end
            own = _values(records_of(self._content.name, arc, range(arc.count)), rising)
            standing, gone = known(arc.key.prn, rising)
            absent = own - standing
            replaced = absent & gone
            news, undoes = news or absent != replaced, undoes or bool(replaced)
        return Novelty(news, undoes)

    def _may_be_an_earlier_part(self, arc: ArcRows) -> bool:
        """Guess from the checkpoint, for an arc whose published records have expired."""
        if state := self._checkpoint.arcs.get(arc.label):
            return not state.count or arc.count < state.count
        return arc.key.reference_epoch == arc.end <= (self._checkpoint.newest_epoch or 0)


def _values(records: Iterable[Record], rising: bool) -> _Values:
    """The values by which rows are compared.

    dSTEC is left out for a pass that was cut while rising, since its reference then differs.
    """
    return {
        (
            *(each.sat_id, each.epoch_gpst, each.stec),
            *(each.elevation, each.azimuth, each.ipp_lat, each.ipp_lon),
            None if rising else (each.dstec, each.reference),
        )
        for each in records
    }


class Parsed(NamedTuple):
    """A parsed version, as the verdict and the checkpoint see it."""

    content: Content  # With its impossible rows flagged.
    fingerprint: str  # Without those flags, which depend on when it came.


def parsed_of(content: Content, checkpoint: Checkpoint, arrival: Arrival) -> Parsed:
    """Fingerprint a version, and flag its rows from the future.

    The same version keeps its flags when it is read again, or time alone would revise it.
    """
    fingerprint = values_fingerprint(content)
    same = arrival.digest in (checkpoint.digest, checkpoint.whole_digest)
    if (same or fingerprint == checkpoint.fingerprint) and not arrival.forced:
        after = checkpoint.future_after
    else:
        after = future_after(content, arrival.written, arrival.now)
    return Parsed(with_future_flagged(content, after), fingerprint)

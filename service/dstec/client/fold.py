"""The subscriber's one rule: an arc is the records of its highest revision, unless retracted."""

from datetime import UTC, datetime

from msgspec import Struct

from dstec.messages import Arc, Message, Record, Retraction


class _Folded(Struct):
    revision: int
    records: dict[datetime, Record] = {}
    completed: Arc | None = None
    newest: datetime | None = None


class Fold:
    """The current state of the messages applied to it. Applying one twice changes nothing."""

    def __init__(self) -> None:
        self._arcs: dict[str, _Folded] = {}

    def apply(self, message: Message) -> None:
        """Take any message. Those that are not about an arc are ignored."""
        if not isinstance(message, Record | Arc | Retraction):
            return
        folded = self._arcs.get(message.arc)
        if folded is None or message.revision > folded.revision:
            newest = folded.newest if folded else None
            folded = self._arcs[message.arc] = _Folded(message.revision, newest=newest)
        if message.revision < folded.revision or isinstance(message, Retraction):
            return
        if isinstance(message, Record):
            folded.records[message.epoch_gpst] = message
            time = message.time_utc
            if folded.completed and time > folded.completed.end:
                folded.completed = None  # It has grown, and will be completed again.
        else:
            time = message.end
            if folded.completed is None or message.count >= folded.completed.count:
                folded.completed = message
        folded.newest = max(folded.newest or time, time)

    def records(self, arc: str | None = None) -> list[Record]:
        """The current records, of one arc or of all, in time order."""
        arcs = self._arcs.values() if arc is None else [self._arcs.get(arc) or _Folded(0)]
        found = [record for folded in arcs for record in folded.records.values()]
        return sorted(found, key=lambda record: (record.epoch_gpst, record.arc))

    def arcs(self) -> list[Arc]:
        """The current completed arcs, in the order of their starts."""
        found = [folded.completed for folded in self._arcs.values() if folded.completed]
        return sorted(found, key=lambda arc: (arc.start, arc.arc))

    def forget_before(self, time: datetime) -> None:
        """Drop the arcs that ended before a time, so that a long-running program stays small."""
        time = time if time.tzinfo else time.replace(tzinfo=UTC)
        self._arcs = {
            name: folded
            for name, folded in self._arcs.items()
            if folded.newest and folded.newest >= time
        }

"""The subscriber's one rule: an arc is the records of its highest revision, unless retracted."""

import warnings
from datetime import datetime

from msgspec import Struct

from dstec.base.times import TimeLike, parse_time
from dstec.base.wording import counted
from dstec.errors import MissingDataWarning
from dstec.messages import Arc, Message, Record, Retraction


class _Folded(Struct):
    """What a fold holds of one arc's highest revision."""

    revision: int
    records: dict[datetime, Record] = {}
    completed: Arc | None = None
    newest: datetime | None = None
    last_completed: Arc | None = None  # It stays when the arc grows.
    warned: bool = False

    @property
    def is_partial(self) -> bool:
        """Whether the arc was completed with more records than are held."""
        arc = self.last_completed
        if arc is None:
            return False
        if self.completed:
            return len(self.records) < arc.count
        return sum(each.time_utc <= arc.end for each in self.records.values()) < arc.count


class Fold:
    """The current state of the messages applied to it. Applying one twice changes nothing.

    It lives in memory. After a restart, fill it again from a subscription with a `start`, and not
    from a `durable` one, which resumes without the messages that the last run was given.
    """

    def __init__(self) -> None:
        self._arcs: dict[str, _Folded] = {}
        self._takes_records = False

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
            self._takes_records = True
            time = message.time_utc
            if folded.completed and time > folded.completed.end:
                folded.completed = None  # It has grown, and will be completed again.
        else:
            time = message.end
            if folded.completed is None or message.count >= folded.completed.count:
                folded.completed = folded.last_completed = message
        folded.newest = max(folded.newest or time, time)

    def records(self, arc: str | None = None) -> list[Record]:
        """The current records, of one arc or of all, in time order.

        The first time that they include one of `partial_arcs`, it gives a MissingDataWarning.
        """
        arcs = self._arcs if arc is None else {arc: self._arcs.get(arc) or _Folded(0)}
        partial = [name for name, each in arcs.items() if not each.warned and each.is_partial]
        if partial and self._takes_records:
            warnings.warn(
                f"the fold has only part of {counted(len(partial), 'arc')}, such as {partial[0]}. "
                "The other records have passed nats.retention and expired, or came before the "
                "subscription began. partial_arcs() gives these arcs, each with all its rows in "
                "`series`, and `dstec backfill` publishes expired records again",
                MissingDataWarning,
                stacklevel=2,
            )
            for name in partial:
                arcs[name].warned = True
        found = [record for folded in arcs.values() for record in folded.records.values()]
        return sorted(found, key=lambda record: (record.epoch_gpst, record.arc))

    def partial_arcs(self) -> list[Arc]:
        """The arcs that count more records than are held. Empty if no record was ever applied."""
        partial = (each.last_completed for each in self._arcs.values() if each.is_partial)
        found = filter(None, partial) if self._takes_records else ()
        return sorted(found, key=lambda arc: (arc.start, arc.arc))

    def arcs(self) -> list[Arc]:
        """The current completed arcs, in the order of their starts."""
        found = [folded.completed for folded in self._arcs.values() if folded.completed]
        return sorted(found, key=lambda arc: (arc.start, arc.arc))

    def forget_before(self, time: "TimeLike") -> None:
        """Drop the arcs that ended before a time, so that a long-running program stays small."""
        time = parse_time(time)
        self._arcs = {
            name: folded
            for name, folded in self._arcs.items()
            if folded.newest and folded.newest >= time
        }

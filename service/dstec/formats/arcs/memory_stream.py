"""One file's stream in memory, so that code with no broker decides as the daemon would."""

from msgspec.structs import replace

from dstec.formats.arcs.comparison import Arrival, parsed_of
from dstec.formats.arcs.ledger import apply_verdict
from dstec.formats.arcs.transition import Policy, Transition
from dstec.formats.arcs.verdict import Verdict, judge
from dstec.formats.checkpoint import Checkpoint, FileStatus
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.arc import ArcRows
from dstec.formats.parsing.content import Content
from dstec.formats.parsing.names import FileName
from dstec.messages import Record


class MemoryStream:
    """Takes versions of one file by the daemon's own rules, ledger and transition."""

    def __init__(self, name: FileName) -> None:
        self.checkpoint = Checkpoint(FileStatus(name, 1))
        self.records: list[Record] = []  # In every revision.
        self._policy = Policy(SiteTable())
        self._arcs: dict[str, ArcRows] = {}

    @property
    def arcs(self) -> list[ArcRows]:
        """What a subscriber would hold after folding, in the order in which the arcs end."""
        return sorted(self._arcs.values(), key=lambda arc: (arc.end, arc.label))

    def verdict_on(self, content: Content, arrival: Arrival) -> Verdict:
        """Judge a version without taking it. A tie is broken at once."""
        parsed = parsed_of(content, self.checkpoint, arrival)
        verdict = judge(self.checkpoint, parsed, arrival)
        if verdict.kind != "tied":
            return verdict
        held = [each for each in self.records if each.prn in verdict.beacons]
        return judge(self.checkpoint, parsed, replace(arrival, held=held))

    def take(self, content: Content, arrival: Arrival) -> Verdict:
        """Judge a version, and carry out the verdict."""
        checkpoint, verdict = self.checkpoint, self.verdict_on(content, arrival)
        parsed = parsed_of(content, checkpoint, arrival)
        apply_verdict(checkpoint, verdict, parsed, arrival, self._policy)
        if verdict.publish:
            for batch in Transition(parsed.content, checkpoint, arrival, self._policy).batches():
                messages = (message for run in batch.runs for message in run)
                self.records += [each for each in messages if isinstance(each, Record)]
            states = checkpoint.arcs
            for arc, flagged in zip(content.arcs, parsed.content.arcs, strict=True):
                if states[arc.label].digest == flagged.digest(arc.count):
                    self._arcs[arc.label] = arc
            self._arcs = {label: arc for label, arc in self._arcs.items() if states[label].count}
        if verdict.report and verdict.kind != "stale":
            checkpoint.reported = verdict.publish  # As its file message would.
        return verdict

"""One file's stream with no broker: the verdict, the ledger and the transition, as they are run."""

import json

import msgspec
from msgspec.structs import replace

from dstec.daemon.sources.source import digest_of
from dstec.errors import FileRefusedError
from dstec.formats.arcs import transition
from dstec.formats.arcs.comparison import Arrival, parsed_of
from dstec.formats.arcs.ledger import apply_verdict, report
from dstec.formats.arcs.transition import Batch, Policy, Transition
from dstec.formats.arcs.verdict import judge
from dstec.formats.checkpoint import Checkpoint, FileStatus
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.names import parse_name
from dstec.formats.parsing.parser import parse
from dstec.formats.state import load_state
from dstec.messages import Record
from tests.support.audit import of_type
from tests.support.files import EXAMPLE_NAME, packed

SITES = SiteTable()


class Stream:
    """Stores what a broker would. Each version starts from the stored checkpoint alone."""

    def __init__(self, name=EXAMPLE_NAME, **policy):
        self.name, self.policy = name, Policy(SITES, **policy)
        self.now = parse_name(name).start_unix_s + 7200
        self.messages, self.files, self.verdict = [], [], None
        self.expired = 0  # So many messages have gone from the start.
        self.stored = msgspec.json.encode(Checkpoint(FileStatus(parse_name(name), 1)))

    @property
    def checkpoint(self):
        return load_state(self.stored, Checkpoint)

    def take(self, data, modified=None, crash_after=None, place="archive", **how):
        """The new messages, or None if none of its rows was considered."""
        data = packed(data) if isinstance(data, str) else data
        checkpoint, before = self.checkpoint, len(self.messages)
        arrival = Arrival(digest_of(data), modified, self.now, place, self.name, place, **how)
        verdict, parsed = self._judge(data, checkpoint, arrival)
        apply_verdict(checkpoint, verdict, parsed, arrival, self.policy)
        batches = [Batch([], last=True)]
        if verdict.publish:
            batches = Transition(parsed.content, checkpoint, arrival, self.policy).batches()
        for number, batch in enumerate(batches):
            if number == crash_after:
                break
            messages = [message for run in batch.runs for message in run]
            assert len(messages) <= transition.BATCH_MESSAGES
            self.messages += json.loads(msgspec.json.encode(messages))
            if batch.last and verdict.report:
                times = {"detected": self.now, "now": self.now, "simulated": False}
                content = parsed and parsed.content
                self.files.append(report(checkpoint, verdict, content, arrival, **times))
            self.stored = msgspec.json.encode(checkpoint)
        self.verdict = verdict
        return self.messages[before:] if verdict.publish or verdict.kind == "known" else None

    def _judge(self, data, checkpoint, arrival):
        try:
            content = parse(self.name, [data], settled=arrival.settled)
        except FileRefusedError as error:
            return judge(checkpoint, error, arrival), None
        parsed = parsed_of(content, checkpoint, arrival)
        verdict = judge(checkpoint, parsed, arrival)
        if verdict.kind == "tied":
            records = of_type(self.messages[self.expired :], "record")
            held = [each for each in records if each["prn"] in verdict.beacons]
            held = msgspec.convert(held, list[Record])
            verdict = judge(checkpoint, parsed, replace(arrival, held=held))
        return verdict, parsed

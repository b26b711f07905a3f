"""Which version of a file wins: one ordered table of rules, over the facts in `Facts`.

The daemon, the readers of files and the dataset all decide by this table. `make docs` turns it,
with the comment above each rule, into docs/reference/version-rules.md.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dstec.errors import FileRefusedError
from dstec.formats.arcs.comparison import Arrival, Comparison, Novelty, Parsed, offer_at, offers_of
from dstec.formats.checkpoint import Checkpoint
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.content import credible

_MAX_ARCS = 15_000  # With the retracted ones. More might not fit in one checkpoint.


class Verdict(Struct, frozen=True):
    """What becomes of one version."""

    kind: Literal["known", "newer", "tied", "stale", "unfinished", "refused"]
    reason: str = ""  # Why it is stale, unfinished or refused.
    publish: bool = False  # Its rows and arcs go to the stream, as far as they are not there.
    report: bool = False  # It gets a file message.
    withheld: bool = False  # It is stale, and has rows that the stream has never held.
    takes_back: bool = False  # It undoes what another source has changed.
    beacons: tuple[str, ...] = ()  # Whose published records will break the tie.
    rule: str = ""  # The name of the rule that gave it.


class Rule(NamedTuple):
    """One row of the table. The verdict's reason is a template, in which `v` is the facts."""

    name: str
    applies: Callable[["Facts"], object]
    verdict: Verdict


def _stale(reason: str) -> Verdict:
    return Verdict("stale", reason)


def _withheld(reason: str) -> Verdict:
    return Verdict("stale", reason, withheld=True)


_KNOWN, _NEWER = Verdict("known"), Verdict("newer", publish=True)
_UNFINISHED = Verdict("unfinished", "{v.unfinished}")
_HELD_BACK = _stale("another version was republished by hand at {v.republished_at}")
_SUPERSEDED = _stale("it was published before, and has been superseded")
_NO_NEWS = _stale("it brings no row that the stream has not had")
_OLDER = _withheld(
    "it was modified at {v.written_at}, and the published version at {v.published_at}"
)
_REPLACED = "it has values that a later version has replaced"
_DISPUTED = _withheld(
    "two sources disagree on this file, and have each replaced the other's values"
)

# The first rule that applies gives the verdict. The first three need only the bytes' digest.
_RULES_BEFORE_PARSING = (
    # Has bytes that are already published.
    Rule("taken", lambda v: v.needs_no_work, _KNOWN),
    # Was withheld before, and has not changed.
    Rule("still withheld", lambda v: v.passed_over and v.withheld, _withheld("{v.passed_over}")),
    # Was stale before, and has not changed.
    Rule("still stale", lambda v: v.passed_over, _stale("{v.passed_over}")),
)
RULES = (
    *_RULES_BEFORE_PARSING,
    # Cannot be read.
    Rule("unreadable", lambda v: v.problem, Verdict("refused", "{v.problem}")),
    # Is not whole, but has got past the published version. Its new rows go out.
    Rule("being written", lambda v: v.unfinished and v.leads, replace(_UNFINISHED, publish=True)),
    # Is not whole.
    Rule("cut short", lambda v: v.unfinished, _UNFINISHED),
    # Is published, with arcs that may now be complete.
    Rule("open arcs", lambda v: v.published, replace(_KNOWN, publish=True)),
    # Is the first whole one, or is chosen by hand.
    Rule("first or chosen", lambda v: v.first or v.arrival.forced, _NEWER),
    # Has the published values in other bytes.
    Rule("same values", lambda v: v.same_values, _NEWER),
    # Was there when another was chosen by hand.
    Rule("held back", lambda v: v.held_back, _HELD_BACK),
    # Is new and ends later, with no row changed, whatever its time.
    Rule("grown", lambda v: v.grown and not v.superseded, _NEWER),
    # Is new, in place, and modified later.
    Rule("rewritten", lambda v: v.in_place and v.order == "later" and not v.superseded, _NEWER),
    # Was published before, unless it is in place and adds or changes rows.
    Rule("superseded", lambda v: v.superseded and not v.restores, _SUPERSEDED),
    # Is any other. The stream's records are read, for the rules below. So is the file, again, as a
    # slow replica may hold bytes that are since replaced.
    Rule("in doubt", lambda v: v.arrival.held is None, Verdict("tied")),
    # Was published before, and is no older than the published version.
    Rule("put back", lambda v: v.superseded and v.surely_no_older, _NEWER),
    # Was published before.
    Rule("lagging server", lambda v: v.superseded, _SUPERSEDED),
    # Brings no news, but is in place and no older.
    Rule("withdrawn", lambda v: not v.news and v.in_place and v.order != "older", _NEWER),
    # Brings no news, as an earlier part of the file does.
    Rule("no news", lambda v: not v.news, _NO_NEWS),
    # Was modified before the published version, unless it is in place and ends later.
    Rule("older", lambda v: v.order == "older" and not (v.in_place and v.rows.ends_later), _OLDER),
    # Contradicts, and ends earlier.
    Rule("old part", lambda v: v.contradicts and v.rows.ends_earlier, _stale(_REPLACED)),
    # Contradicts, and ends at the same time.
    Rule("old values", lambda v: v.contradicts and not v.rows.ends_later, _withheld(_REPLACED)),
    # Contradicts, and one source has already overtaken another.
    Rule("disputed", lambda v: v.contradicts and v.checkpoint.taken_back, _DISPUTED),
    # Contradicts, and ends later.
    Rule("overtakes", lambda v: v.contradicts, replace(_NEWER, takes_back=True)),
    # Brings news, such as mended values or a new pass, even if it is shorter.
    Rule("news", lambda v: v.news, _NEWER),
)


def judge(checkpoint: Checkpoint, version: Parsed | FileRefusedError, arrival: Arrival) -> Verdict:
    """The verdict on a version, or on the error that came of parsing it."""
    facts = Facts(checkpoint, version, arrival)
    return _verdict_of(next(rule for rule in RULES if rule.applies(facts)), facts)


def judge_unread(checkpoint: Checkpoint, arrival: Arrival) -> Verdict | None:
    """The verdict where the digest alone settles it, so that the bytes need no parsing."""
    facts = Facts(checkpoint, None, arrival)
    rule = next((rule for rule in _RULES_BEFORE_PARSING if rule.applies(facts)), None)
    return _verdict_of(rule, facts) if rule else None


def _verdict_of(rule: Rule, facts: "Facts") -> Verdict:
    verdict = rule.verdict
    needs_records = verdict.kind == "tied" and not facts.superseded
    return replace(
        verdict,
        rule=rule.name,
        reason=verdict.reason.format(v=facts),
        report=_needs_file_message(verdict, facts),
        beacons=facts.rows.beacons_in_doubt if needs_records else (),
    )


def _needs_file_message(verdict: Verdict, facts: "Facts") -> bool:
    """Whether to report a version. That is done once, when its bytes have stopped changing."""
    checkpoint, arrival = facts.checkpoint, facts.arrival
    match verdict.kind:
        case "refused":
            return arrival.settled and arrival.refusal_mark not in checkpoint.refusals
        case "stale":
            offers = offers_of(checkpoint)
            return not any(each.passed_over and each.digest == arrival.digest for each in offers)
        case "unfinished" if verdict.publish:
            return arrival.settled and not facts.taken_unfinished
        case "unfinished":
            first = checkpoint.status.unfinished_since is None
            return arrival.settled and first and facts.order != "older"
    return verdict.kind == "newer"


class Facts:
    """What is true of one version, beside its file's checkpoint.

    Each fact is worked out only if a rule asks for it. `version` is None before parsing.
    """

    checkpoint: Checkpoint
    arrival: Arrival
    withheld: bool  # What its place gave last was withheld.
    first: bool  # No whole version has come before it.

    def __init__(
        self, checkpoint: Checkpoint, version: Parsed | FileRefusedError | None, arrival: Arrival
    ) -> None:
        self.checkpoint = checkpoint
        self.arrival = arrival
        self._version = version
        self._last = last = offer_at(checkpoint, arrival)
        self._follows = last is not None and last.follows  # Its place has had the published one.
        self.withheld = last is not None and last.withheld
        self.first = checkpoint.whole_digest is None

    # Of its bytes.

    @cached_property
    def published(self) -> bool:
        """These are bytes of the published version, with nothing left to say of them.

        After a broken version they count as news at the broken one's place, which is then mended.
        From anywhere else they do not, or two sources would undo each other at every start.
        """
        checkpoint, arrival = self.checkpoint, self.arrival
        digests = {each.digest for each in offers_of(checkpoint) if each.published}
        digests.add(checkpoint.whole_digest or "")
        if arrival.digest not in digests or checkpoint.half_taken or arrival.expired:
            return False
        if arrival.forced and checkpoint.future_after:
            return False  # The clock may have been at fault.
        undisturbed = checkpoint.digest == checkpoint.whole_digest and checkpoint.reported
        elsewhere = checkpoint.place not in ("", arrival.place) and not arrival.forced
        return undisturbed or elsewhere or arrival.by_timer

    @property
    def needs_no_work(self) -> bool:
        """It was taken, and either its arcs are complete or another version has followed it."""
        checkpoint = self.checkpoint
        if self.published:
            return not checkpoint.has_open_arcs or checkpoint.digest != checkpoint.whole_digest
        return self.arrival.by_timer and checkpoint.digest != self.arrival.digest

    @property
    def passed_over(self) -> str | None:
        """Why these bytes were found stale at this place before, if that still holds."""
        last, arrival = self._last, self.arrival
        if not last or last.digest != arrival.digest or arrival.forced or self.published:
            return None
        unchanged = last.modified == arrival.modified or self.checkpoint.republished
        return last.passed_over if unchanged else None

    @property
    def taken_unfinished(self) -> bool:
        """These bytes were the last to be taken, and need no further file message."""
        checkpoint, arrival = self.checkpoint, self.arrival
        return checkpoint.digest == arrival.digest and (checkpoint.reported or arrival.by_timer)

    # Of its rows.

    @property
    def _parsed(self) -> Parsed:
        assert isinstance(self._version, Parsed), "an earlier rule deals with any other version"
        return self._version

    @property
    def problem(self) -> str | None:
        """Why it cannot be used at all."""
        if isinstance(self._version, FileRefusedError):
            return self._version.problem
        labels = {arc.label for arc in self._parsed.content.arcs} | self.checkpoint.arcs.keys()
        if len(labels) > _MAX_ARCS:
            return (
                f"its versions have had more than {_MAX_ARCS:,} different arcs, which is the limit"
            )
        return None

    @property
    def unfinished(self) -> str | None:
        return self._parsed.content.unfinished

    @cached_property
    def rows(self) -> Comparison:
        return Comparison(self._parsed.content, self.checkpoint)

    @property
    def same_values(self) -> bool:
        """As the newest whole version, or as all that is published."""
        return (
            self.arrival.digest == self.checkpoint.whole_digest
            or self._parsed.fingerprint == self.checkpoint.fingerprint
            or self.rows.same
        )

    @property
    def grown(self) -> bool:
        """It ends later, and changes no published row."""
        return self.rows.ends_later and not (self.rows.revises or self.rows.revives)

    @property
    def superseded(self) -> bool:
        """It was once the published version."""
        return self._parsed.fingerprint in self.checkpoint.superseded

    @property
    def in_place(self) -> bool:
        """It has replaced the published version at the same place, and ends no earlier."""
        return self._follows and not self.rows.ends_earlier

    @property
    def restores(self) -> bool:
        """It is in place, and does more than take rows away."""
        return self.in_place and (self.rows.adds or self.rows.revises)

    @property
    def held_back(self) -> bool:
        """Another version was chosen by hand, at a time when this one was already there."""
        chosen, arrival = self.checkpoint.republished, self.arrival
        if chosen is None:
            return False
        if self.superseded:
            return True
        if self._last:
            return self._last.digest == arrival.digest
        appeared = arrival.appeared or arrival.written
        return appeared is not None and appeared < chosen <= arrival.now

    @property
    def leads(self) -> bool:
        """It is unfinished, but sure to win once it is whole, or none might retract its rows."""
        checkpoint = self.checkpoint
        if self.taken_unfinished or self.first or self.arrival.forced:
            return True
        if self.held_back:
            return False
        furthest = max(checkpoint.furthest_epoch, checkpoint.newest_epoch or 0)
        if (self._parsed.content.newest_epoch or 0) > furthest:
            return self._follows or self.grown
        return self.in_place and not self.rows.revives and self.order == "later"

    # Of its rows, beside the stream's records in every revision.

    @cached_property
    def _novelty(self) -> Novelty:
        return self.rows.novelty(self.arrival.held or ())

    @property
    def news(self) -> bool:
        """It has a row that the stream has never held."""
        return self._novelty.news

    @property
    def contradicts(self) -> bool:
        """It has rows that were since replaced, and its place has not had their replacement."""
        return self._novelty.undoes and not self._follows

    # Of its time.

    @cached_property
    def order(self) -> Literal["later", "equal", "older", "unknown"]:
        """Against the published version. A file is at least as late as its newest row."""
        written, published = self.arrival.written, self._published_time
        if written is None or published is None:
            return "unknown"
        newest = self._parsed.content.newest_epoch or 0
        ends_later = newest > (self.checkpoint.newest_epoch or 0)
        if written > published or (ends_later and gpstime.to_unix_s(newest) > published):
            return "later"
        return "equal" if written == published else "older"

    @property
    def surely_no_older(self) -> bool:
        """It is not older. With no times it must only add rows, or two servers could take turns."""
        if self.order == "unknown":
            return self.rows.adds and not self.rows.removes
        return self.order != "older"

    @property
    def _published_time(self) -> float | None:
        """The published version's modification time, by this place's clock where it has one."""
        last, checkpoint, now = self._last, self.checkpoint, self.arrival.now
        if last and last.published:
            return credible(last.modified, min(last.since, now))
        return credible(checkpoint.modified, min(checkpoint.status.taken, now))

    @property
    def written_at(self) -> str:
        return _spelt(self.arrival.written)

    @property
    def published_at(self) -> str:
        return _spelt(self._published_time)

    @property
    def republished_at(self) -> str:
        return _spelt(self.checkpoint.republished)


def _spelt(unix_s: float | None) -> str:
    return f"{gpstime.utc(unix_s or 0):%F %T} UTC"

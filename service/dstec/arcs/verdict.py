"""What becomes of a version of a file. Every such rule is here, and docs/messages.md lists them."""

from typing import Literal

from msgspec import Struct

from dstec.arcs.arrival import Arrival
from dstec.arcs.comparison import Comparison
from dstec.arcs.parsed import Parsed
from dstec.errors import FileRefusedError
from dstec.parsing import gpstime
from dstec.parsing.content import credible
from dstec.state.checkpoint import Checkpoint
from dstec.state.status import Offer

_MAX_ARCS = 15_000  # With the retracted ones. More might not fit in one checkpoint.


class Verdict(Struct, frozen=True):
    kind: Literal["known", "newer", "tied", "stale", "unfinished", "refused"]
    reason: str
    publish: bool = False  # Its rows and arcs go to the stream, as far as they are not there.
    report: bool = False  # It gets a file message.
    withheld: bool = False  # It is stale, and has rows that the stream has never held.
    takes_back: bool = False  # It undoes what another source has changed.
    beacons: tuple[str, ...] = ()  # Whose published records will break the tie.


def judge(checkpoint: Checkpoint, version: Parsed | FileRefusedError, arrival: Arrival) -> Verdict:
    if isinstance(version, FileRefusedError):
        return _refused(checkpoint, arrival, version.problem)
    content = version.content
    if len({arc.label for arc in content.arcs} | checkpoint.arcs.keys()) > _MAX_ARCS:
        problem = (
            f"its versions have had more than {_MAX_ARCS:,} different arcs, which is the limit"
        )
        return _refused(checkpoint, arrival, problem)
    if verdict := judge_unread(checkpoint, arrival):
        return verdict
    if content.unfinished:
        return _unfinished(checkpoint, version, arrival, content.unfinished)
    if _is_in_the_stream(checkpoint, arrival):
        return Verdict("known", "some of its arcs are still open", publish=True)
    return _whole(checkpoint, version, arrival)


def judge_unread(checkpoint: Checkpoint, arrival: Arrival) -> Verdict | None:
    """The verdict where the digest alone settles it, so that the bytes need no parsing."""
    if _is_in_the_stream(checkpoint, arrival):
        settled = not checkpoint.has_open_arcs or checkpoint.digest != checkpoint.whole_digest
        return Verdict("known", "these bytes are published") if settled else None
    if arrival.by_timer and checkpoint.digest != arrival.digest:
        return Verdict("known", "another version has followed it")
    last = offer_at(checkpoint, arrival)
    if not last or not last.passed_over or last.digest != arrival.digest or arrival.forced:
        return None
    if last.modified == arrival.modified or checkpoint.republished:
        return Verdict("stale", last.passed_over, withheld=last.withheld)
    return None


def offer_at(checkpoint: Checkpoint, arrival: Arrival) -> Offer | None:
    """What the same place gave last."""
    return next((each for each in offers_of(checkpoint) if is_at(each, arrival)), None)


def is_at(offer: Offer, arrival: Arrival) -> bool:
    if offer.place:
        return offer.place == arrival.place
    return (offer.source, offer.file) == (arrival.source, arrival.file)


def offers_of(checkpoint: Checkpoint) -> list[Offer]:
    """Release 1.0.0 kept only the source and the name of the last version."""
    status = checkpoint.status
    if status.offers or checkpoint.whole_digest is None:
        return status.offers
    modified = credible(checkpoint.modified, status.taken)
    digest, taken = checkpoint.whole_digest, status.taken
    return [
        Offer(status.source, "", status.file, digest, modified, taken, follows=True, published=True)
    ]


def refusal_mark(arrival: Arrival) -> str:
    return f"{arrival.digest}@{arrival.modified}"


def _is_in_the_stream(checkpoint: Checkpoint, arrival: Arrival) -> bool:
    """Whether these are bytes of the published version, with nothing left to say of them.

    After a broken version they count as news at the broken one's place, which is then mended.
    From anywhere else they do not, or two sources would undo each other at every start.
    """
    digests = {each.digest for each in offers_of(checkpoint) if each.published}
    digests.add(checkpoint.whole_digest or "")
    if arrival.digest not in digests or checkpoint.half_taken or arrival.expired:
        return False
    if arrival.forced and checkpoint.future_after:
        return False  # The clock may have been at fault.
    undisturbed = checkpoint.digest == checkpoint.whole_digest and checkpoint.reported
    elsewhere = checkpoint.place not in ("", arrival.place) and not arrival.forced
    return undisturbed or elsewhere or arrival.by_timer


def _refused(checkpoint: Checkpoint, arrival: Arrival, problem: str) -> Verdict:
    news = arrival.settled and refusal_mark(arrival) not in checkpoint.refusals
    return Verdict("refused", problem, report=news)


def _unfinished(checkpoint: Checkpoint, version: Parsed, arrival: Arrival, why: str) -> Verdict:
    """Its rows go out only if the whole version is sure to win, or none might retract them."""
    if checkpoint.digest == arrival.digest and (checkpoint.reported or arrival.by_timer):
        return Verdict("unfinished", why, publish=True)
    newest, order = version.content.newest_epoch or 0, _order(checkpoint, version, arrival)
    ahead = checkpoint.whole_digest is None or arrival.forced
    if not ahead and not _is_held_back(checkpoint, version, arrival):
        last, rows = offer_at(checkpoint, arrival), Comparison(version.content, checkpoint)
        follows = last is not None and last.follows
        if newest > max(checkpoint.furthest_epoch, checkpoint.newest_epoch or 0):
            ahead = follows or not (rows.revises or rows.revives)
        else:
            ahead = follows and not rows.ends_earlier and not rows.revives and order == "later"
    if ahead:
        return Verdict("unfinished", why, publish=True, report=arrival.settled)
    news = checkpoint.status.unfinished_since is None and order != "older"
    return Verdict("unfinished", why, report=arrival.settled and news)


def _whole(checkpoint: Checkpoint, version: Parsed, arrival: Arrival) -> Verdict:
    rows = Comparison(version.content, checkpoint)
    if checkpoint.whole_digest is None:
        return _newer("it is the first whole version")
    if arrival.forced:
        return _newer("it was chosen by hand")
    if arrival.digest == checkpoint.whole_digest or version.fingerprint == checkpoint.fingerprint:
        return _newer("it has the values of the newest whole version")
    if rows.same:
        return _newer("it has the published values")
    if _is_held_back(checkpoint, version, arrival):
        chosen = _time(checkpoint.republished)
        return _stale(checkpoint, arrival, f"another version was republished by hand at {chosen}")

    last, order = offer_at(checkpoint, arrival), _order(checkpoint, version, arrival)
    follows = last is not None and last.follows
    superseded = version.fingerprint in checkpoint.superseded
    if not superseded and rows.ends_later and not (rows.revises or rows.revives):
        return _newer("it has grown")
    if not superseded and follows and order == "later" and not rows.ends_earlier:
        return _newer("it has replaced the published version at its source")
    if superseded and not (follows and not rows.ends_earlier and (rows.adds or rows.revises)):
        return _stale(checkpoint, arrival, "it was published before, and has been superseded")
    # A slow replica may hold bytes that its source has since replaced.
    if arrival.held is None:
        beacons = () if superseded else rows.beacons_in_doubt
        return Verdict("tied", "only its rows can tell whether it is newer", beacons=beacons)
    if superseded:
        # With no times, two servers behind one address could take turns for ever.
        if order in ("later", "equal") or (order == "unknown" and not rows.removes and rows.adds):
            return _newer("its source has put it back")
        return _stale(checkpoint, arrival, "it was published before, and has been superseded")
    return _by_novelty(checkpoint, arrival, rows, order, follows)


def _by_novelty(
    checkpoint: Checkpoint, arrival: Arrival, rows: Comparison, order: str, follows: bool
) -> Verdict:
    news, undoes = rows.novelty(arrival.held or ())
    if not news:
        if follows and not rows.ends_earlier and order != "older":
            return _newer("its source has withdrawn or put back some rows")
        return _stale(checkpoint, arrival, "it brings no row that the stream has not had")
    if order == "older" and not (follows and rows.ends_later):
        times = _time(arrival.written), _time(_published_time(checkpoint, arrival))
        reason = "it was modified at {}, and the published version at {}".format(*times)
        return _stale(checkpoint, arrival, reason, withheld=True)
    if undoes and not (follows or rows.ends_later):
        reason = "it has values that a later version has replaced"
        return _stale(checkpoint, arrival, reason, withheld=not rows.ends_earlier)
    if undoes and not follows and checkpoint.taken_back:
        reason = "two sources disagree on this file, and have each replaced the other's values"
        return _stale(checkpoint, arrival, reason, withheld=True)
    return _newer("it brings news", takes_back=undoes and not follows)


def _is_held_back(checkpoint: Checkpoint, version: Parsed, arrival: Arrival) -> bool:
    """A version chosen by hand stands until a source has something that it did not have then."""
    if checkpoint.republished is None:
        return False
    if version.fingerprint in checkpoint.superseded:
        return True
    if last := offer_at(checkpoint, arrival):
        return last.digest == arrival.digest
    appeared = arrival.appeared or arrival.written
    return appeared is not None and appeared < checkpoint.republished <= arrival.now


def _order(
    checkpoint: Checkpoint, version: Parsed, arrival: Arrival
) -> Literal["later", "equal", "older", "unknown"]:
    """Against the published version. A file is at least as late as its newest row."""
    published = _published_time(checkpoint, arrival)
    if arrival.written is None or published is None:
        return "unknown"
    newest = version.content.newest_epoch
    reaches_past = newest is not None and newest > (checkpoint.newest_epoch or 0)
    if arrival.written > published or (reaches_past and gpstime.to_unix_s(newest or 0) > published):
        return "later"
    return "equal" if arrival.written == published else "older"


def _published_time(checkpoint: Checkpoint, arrival: Arrival) -> float | None:
    """The published version's modification time, by the same place's clock where there is one."""
    last = offer_at(checkpoint, arrival)
    if last and last.published:
        return credible(last.modified, min(last.since, arrival.now))
    return credible(checkpoint.modified, min(checkpoint.status.taken, arrival.now))


def _newer(reason: str, takes_back: bool = False) -> Verdict:
    return Verdict("newer", reason, publish=True, report=True, takes_back=takes_back)


def _stale(
    checkpoint: Checkpoint, arrival: Arrival, reason: str, withheld: bool = False
) -> Verdict:
    told = any(each.passed_over and each.digest == arrival.digest for each in offers_of(checkpoint))
    return Verdict("stale", reason, report=not told, withheld=withheld)


def _time(unix_s: float | None) -> str:
    return f"{gpstime.utc(unix_s or 0):%F %T} UTC"

"""Who is running the stream, with which thresholds and sources. No I/O.

Each daemon signs in every few minutes, and whenever a source's state changes. A stream that has
no daemon is run by whatever calls `run --once`, and each such run signs in when it ends.
"""

import secrets
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import msgspec
from msgspec.structs import asdict, replace

from dstec.base.wording import printable
from dstec.config import KINDS, AlertSettings
from dstec.daemon.alerts.index import StatusIndex
from dstec.daemon.alerts.rules.files import broken
from dstec.daemon.sources.source import SourceTracker
from dstec.stream.state.runners import Runner, Runners, SourceState, Thresholds

HEARTBEAT_S = 120
_LEASE_S = 3 * HEARTBEAT_S
_MAX_RUNNERS = 30
_MAX_LISTED = 10
_MAX_GONE = 200
_MAX_TEXT = 300
_DEFAULTS = asdict(AlertSettings())


def running(runners: Runners, now: float) -> list[Runner]:
    """The daemons whose heartbeat is fresh."""
    return [runner for runner in runners.runners.values() if _is_running(runner, now)]


def _is_running(runner: Runner, now: float) -> bool:
    interval_s = runner.thresholds.get("interval")
    lease_s = _LEASE_S + (interval_s if isinstance(interval_s, float) else 0)
    return runner.daemon and not runner.stopped and abs(now - runner.seen) < lease_s


def stopped_daemon(runners: Runners, now: float) -> Runner | None:
    """The last daemon, if none is running and it has sources that nothing has looked at since."""
    left = (each for each in runners.runners.values() if each.daemon and each.sources)
    return None if running(runners, now) else max(left, key=lambda each: each.seen, default=None)


def sources_of(runners: Runners, now: float) -> list[SourceState]:
    """The sources that the stream is run with. One fails if it does so for any replica."""
    return _merged(running(runners, now) or runners.runners.values())


def _merged(runners: Iterable[Runner]) -> list[SourceState]:
    """One state for each label: the latest that is failing, or else the latest."""
    found: dict[str, SourceState] = {}
    for runner in sorted(runners, key=lambda each: each.seen):
        for source in runner.sources:
            other = found.get(source.label, source)
            worse = other if other.failing and not source.failing else source
            found[source.label] = _with_past(_with_past(worse, other), source)
    return list(found.values())


def _with_past(source: SourceState, past: SourceState) -> SourceState:
    """`source`, with the history that another runner has of it."""
    return replace(
        source,
        since=min(source.since, past.since),
        last_success=max(filter(None, (source.last_success, past.last_success)), default=None),
        last_error=max(filter(None, (source.last_error, past.last_error)), default=None),
        has_given_files=source.has_given_files or past.has_given_files,
    )


def thresholds_in_force(
    runners: Runners, own: AlertSettings, labels: Iterable[str], now: float
) -> AlertSettings:
    """The alert settings for a one-off command that follows the sources with these labels.

    Beside a daemon it takes the daemon's. Otherwise its own settings stand, and whatever it leaves
    unset is as the stream was last run, unless it is itself what runs the stream.
    """
    if daemons := running(runners, now):
        return _settings(max(daemons, key=lambda each: each.started).thresholds)
    owner = max(
        runners.runners.values(),
        key=lambda each: (each.daemon, each.seen if each.daemon else -each.started),
        default=None,
    )
    if owner is None or (not owner.daemon and {each.label for each in owner.sources} & {*labels}):
        return own
    return _settings(owner.thresholds | _set_in(own))


def _set_in(settings: AlertSettings) -> Thresholds:
    """The settings that the user has set.

    A value that has been loaded is never the default's own object, even if it equals it.
    """
    return {
        name: value if isinstance(value, tuple) else float(value)
        for name, value in asdict(settings).items()
        if value is not _DEFAULTS[name]
    }


def _settings(thresholds: Thresholds) -> AlertSettings:
    """Decode stored thresholds, less the settings and kinds that only a later release knows."""
    known = {name: value for name, value in thresholds.items() if name in _DEFAULTS}
    if isinstance(off := known.get("off"), tuple):
        known["off"] = tuple(kind for kind in off if kind in KINDS)
    return msgspec.convert(known, AlertSettings, dec_hook=lambda kind, value: kind(value))


class Heartbeat:
    """This process's own entry among the runners."""

    def __init__(self, daemon: bool) -> None:
        self._name = secrets.token_hex(6)
        self._daemon = daemon
        self._noticed: dict[float, float] = {}
        self._earlier: dict[str, SourceState] | None = None
        self.sources: list[SourceState] = []

    def observe(
        self, trackers: Sequence[SourceTracker], runners: Runners, index: StatusIndex, now: float
    ) -> None:
        """Bring `sources` up to date, from this run's trackers and what earlier runs stored."""
        if self._earlier is None:
            self._earlier = {each.label: each for each in _merged(runners.runners.values())}
        known = {each.label for each in sources_of(runners, now) if each.has_given_files}
        noticed, self._noticed = self._noticed, {}

        def past(time: float) -> float:
            """A time from before the clock was put back counts from when that was noticed."""
            self._noticed[time] = min(noticed.get(time, time), now)
            return self._noticed[time]

        self.sources = []
        for tracker in trackers:
            before = self._earlier.get(tracker.label) or SourceState(tracker.label, now)
            source = _joined_to_past(tracker, before, now, past)
            source.has_given_files |= tracker.label in index.givers or tracker.label in known
            source.gone = _gone(tracker, index, before.gone)
            if source.failing_since and not self._daemon:  # It has failed since an earlier run.
                source.failing_since = min(source.failing_since, before.failing_since or now)
            self._earlier[tracker.label] = source
            self.sources.append(source)

    def sign_in(self, runners: Runners, settings: AlertSettings, now: float) -> bool:
        """Put this process in `runners`, and drop dead entries. False if that needs no write."""
        mine = runners.runners.get(self._name)
        fresh = mine and abs(now - mine.seen) < HEARTBEAT_S
        if (
            mine
            and fresh
            and list(map(_urgent_fields, mine.sources)) == list(map(_urgent_fields, self.sources))
        ):
            return False
        started, labels = mine.started if mine else now, {each.label for each in self.sources}
        kept = {}
        for name, other in runners.runners.items():
            if name == self._name:
                continue
            if _is_running(other, now):
                kept[name] = other
            elif not self._daemon and abs(now - other.seen) < settings.retire_after:
                rest = [each for each in other.sources if each.label not in labels]
                if not other.daemon and len(rest) < len(other.sources):
                    started = min(started, other.started)
                if rest or other.daemon:
                    kept[name] = replace(other, sources=rest)
        entry = Runner(self._daemon, min(started, now), now, _set_in(settings), self.sources)
        runners.runners = dict([*kept.items(), (self._name, entry)][-_MAX_RUNNERS:])
        return True

    def sign_out(self, runners: Runners, now: float) -> None:
        """Mark this process as stopped in `runners`."""
        if mine := runners.runners.get(self._name):
            mine.seen, mine.stopped, mine.sources = now, True, self.sources


def as_it_is_now(tracker: SourceTracker, known: SourceState | None, now: float) -> SourceState:
    """The state of one of this process's sources, for a look between two rounds."""
    return _joined_to_past(
        tracker, known or SourceState(tracker.label, now), now, partial(min, now)
    )


def _joined_to_past(
    tracker: SourceTracker, before: SourceState, now: float, past: Callable[[float], float]
) -> SourceState:
    """A copy that is small enough to store, with what only earlier runs know.

    `past` corrects a time that lies in the future because the clock has been put back.
    """
    success = tracker.last_success or before.last_success
    error = tracker.last_error or before.last_error
    # Before its first look, a source has no opinion of what was ignored before the restart.
    ignored = tracker.ignored or ([] if tracker.last_success else before.ignored)
    healthy_since = past(tracker.healthy_since)
    if before.healthy_since and not (before.failing or tracker.errors):
        healthy_since = min(healthy_since, before.healthy_since)  # A restart is no new failure.
    return replace(
        SourceState(**asdict(tracker)),
        since=min(before.since, now),
        failing=[_short(cause) for cause in tracker.failing[:_MAX_LISTED]],
        failure_codes=tracker.failure_codes[:_MAX_LISTED],
        failing_since=past(tracker.failing_since) if tracker.failing_since is not None else None,
        healthy_since=healthy_since,
        last_success=past(success) if success else None,
        last_error=(past(error[0]), _short(error[1])) if error else None,
        has_given_files=before.has_given_files or tracker.has_given_files or tracker.files > 0,
        ignored=[_short(name) for name in ignored[:_MAX_LISTED]],
        ignored_since=min(before.ignored_since or now, now) if ignored else None,
        gone=before.gone,
        unfetched=before.unfetched if tracker.unfetched is None else tracker.unfetched,
    )


def _gone(tracker: SourceTracker, index: StatusIndex, before: list[str]) -> list[str]:
    """The places of the disputed and the broken files that have been taken from a source.

    What an earlier run has found stands, until the source looks at that folder again.
    """
    gone = [
        place
        for place in index.disputed_places(tracker.label)
        if (tracker.is_gone(place) if tracker.has_listed(place) else place in before)
    ]
    own = [each for each in index.doubtful.values() if each.source == tracker.label]
    there = tracker.has_files({each.file: each.name.day for each in own if each.problem})
    for found in filter(None, map(broken, own)):
        if not there.get(found.file, found.place not in before):
            gone.append(found.place)
    return gone[-_MAX_GONE:]


def _short(text: str) -> str:
    return printable(text)[:_MAX_TEXT]


def _urgent_fields(source: SourceState) -> tuple[object, ...]:
    """The fields whose change is stored at once. Counts and times wait for the next heartbeat."""
    error = source.last_error and source.last_error[1]
    looked = source.last_success is not None
    files = source.has_given_files, source.ignored, source.gone
    return source.label, set(source.failure_codes), error, looked, files

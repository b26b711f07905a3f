"""Tracks which processes run the stream, and with which thresholds and sources. No I/O.

Each daemon signs in every few minutes, and whenever a source's state changes. A stream that has
no daemon is run by whatever calls `run --once`, and each such run signs in when it ends.
"""

import secrets
from collections.abc import Iterable, Sequence
from math import inf

import msgspec
from msgspec.structs import asdict, replace

from dstec.base.wording import printable
from dstec.config import DAY, KINDS, AlertSettings, RemoteSettings
from dstec.daemon.alerts.clocks import is_ahead
from dstec.daemon.alerts.index import StatusIndex
from dstec.daemon.alerts.rules.files import broken
from dstec.daemon.sources.source import SourceTracker
from dstec.stream.state.runners import Polling, Runner, Runners, SourceState, Thresholds

HEARTBEAT_S = 120
_LEASE_S = 3 * HEARTBEAT_S
_FIN_POLLS_A_CYCLE = 6  # Within so many, every day of the last three months is polled.
_MAX_RUNNERS = 30
_MAX_LISTED = 10
_MAX_GONE = 200
_MAX_TEXT = 300
_DEFAULTS = {name: it for name, it in asdict(AlertSettings()).items() if name != "given"}


def running(runners: Runners, now: float) -> list[Runner]:
    """The daemons whose heartbeat is fresh."""
    return [runner for runner in runners.runners.values() if _is_running(runner, now)]


def _is_running(runner: Runner, now: float) -> bool:
    interval_s = runner.thresholds.get("interval")
    lease_s = _LEASE_S + (interval_s if isinstance(interval_s, float) else 0)
    return runner.daemon and not runner.stopped and abs(now - runner.seen) < lease_s


def polling_of(remote: RemoteSettings) -> Polling:
    return Polling(remote.products, remote.nrt_days * DAY, _FIN_POLLS_A_CYCLE * remote.fin_poll)


def stopped_daemon(runners: Runners, now: float) -> Runner | None:
    """The last daemon, if none is running and it has sources that nothing has polled since."""
    left = (each for each in runners.runners.values() if each.daemon and each.sources)
    return None if running(runners, now) else max(left, key=lambda each: each.seen, default=None)


def sources_of(runners: Runners, now: float, own: Iterable[SourceState] = ()) -> list[SourceState]:
    """The sources that the stream is run with. One fails if it does so for any replica."""
    return _merged(running(runners, now) or runners.runners.values(), own)


def _merged(runners: Iterable[Runner], own: Iterable[SourceState] = ()) -> list[SourceState]:
    """One state for each label: that which has been failing longest, or else the latest."""
    found: dict[str, SourceState] = {}
    stored = (it for runner in sorted(runners, key=lambda it: it.seen) for it in runner.sources)
    for source in (*stored, *own):
        other = found.get(source.label, source)
        worse = min(source, other, key=lambda it: (it.failing_since or inf, it.failing))
        found[source.label] = _with_past(_with_past(worse, other), source)
    return list(found.values())


def _with_past(source: SourceState, past: SourceState) -> SourceState:
    """`source`, with the history that another runner has of it."""
    return replace(
        source,
        since=min(source.since, past.since),
        healthy_since=max(source.healthy_since, past.healthy_since),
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
    """The settings that the user has given, and any others that differ from their defaults."""
    return {
        name: value if isinstance(value, tuple) else float(value)
        for name, default in _DEFAULTS.items()
        if (value := getattr(settings, name)) != default or name in settings.given
    }


def _settings(thresholds: Thresholds) -> AlertSettings:
    """Decode stored thresholds, less the settings and kinds that only a later release knows."""
    known = {name: value for name, value in thresholds.items() if name in _DEFAULTS}
    if isinstance(off := known.get("off"), tuple):
        known["off"] = tuple(kind for kind in off if kind in KINDS)
    return msgspec.convert(known, AlertSettings, dec_hook=lambda kind, value: kind(value))


class Heartbeat:
    """This process's own entry among the runners."""

    def __init__(self, daemon: bool, polling: Polling) -> None:
        self._name = secrets.token_hex(6)
        self._daemon = daemon
        self._polling = polling
        self._earlier: dict[str, SourceState] | None = None
        self._behind_since: float | None = None
        self._trusted_since: float | None = 0  # None while the clock may be wrong.
        self.sources: list[SourceState] = []

    def distrust_clock(self) -> None:
        """Let no time that the trackers have noted count from before the next `observe`."""
        self._trusted_since = None

    def observe(
        self, trackers: Sequence[SourceTracker], runners: Runners, index: StatusIndex, now: float
    ) -> None:
        """Bring `sources` up to date, from this run's trackers and what earlier runs stored."""
        if self._earlier is None:
            others = runners.runners.values()
            self._earlier = {each.label: each for each in _merged(others)}
            if self._daemon and not running(runners, now):
                self._behind_since = max(
                    (it.behind_since or it.seen for it in others), default=None
                )
        if self._trusted_since is None:
            self._trusted_since = now
        known = {each.label for each in sources_of(runners, now) if each.has_given_files}
        self.sources = []
        for tracker in trackers:
            before = self._earlier.get(tracker.label) or SourceState(tracker.label, now)
            source = as_it_is_now(tracker, before, now, self._trusted_since)
            source.has_given_files |= tracker.label in index.givers or tracker.label in known
            source.gone = _gone(tracker, index, before.gone)
            if source.failing_since and not self._daemon:  # It has failed since an earlier run.
                source.failing_since = min(source.failing_since, before.failing_since or now)
            self._earlier[tracker.label] = source
            self.sources.append(source)

    def sign_in(
        self, runners: Runners, settings: AlertSettings, now: float, catching_up: bool = False
    ) -> bool:
        """Put this process in `runners`, and drop dead entries. False if that needs no write."""
        if not catching_up:
            self._behind_since = None
        entry = Runner(self._daemon, now, now, _set_in(settings), self.sources)
        entry.polling, entry.behind_since = self._polling, self._behind_since
        mine = runners.runners.get(self._name)
        if mine and abs(now - mine.seen) < HEARTBEAT_S and _urgent(mine) == _urgent(entry):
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
        entry.started = min(started, now)
        runners.runners = dict([*kept.items(), (self._name, entry)][-_MAX_RUNNERS:])
        return True

    def sign_out(self, runners: Runners, now: float) -> None:
        """Mark this process as stopped in `runners`."""
        if mine := runners.runners.get(self._name):
            mine.seen, mine.stopped, mine.sources = now, True, self.sources


def as_it_is_now(
    tracker: SourceTracker, known: SourceState | None, now: float, trusted_since: float = 0
) -> SourceState:
    """A copy of a tracker that is small enough to store, with what only earlier runs know.

    The clock may have been wrong until `trusted_since`, so the tracker's times count from then.
    """

    def past(time: float) -> float:
        return (trusted_since or now) if is_ahead(time, now) else min(max(time, trusted_since), now)

    before = known or SourceState(tracker.label, now)
    error = tracker.last_error
    # Until a source has been polled, what was ignored before the restart still stands.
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
        last_success=past(tracker.last_success) if tracker.last_success else before.last_success,
        last_error=(past(error[0]), _short(error[1])) if error else before.last_error,
        has_given_files=before.has_given_files or tracker.has_given_files or tracker.files > 0,
        ignored=[_short(name) for name in ignored[:_MAX_LISTED]],
        ignored_since=min(before.ignored_since or now, now) if ignored else None,
        gone=before.gone,
        unfetched=before.unfetched if tracker.unfetched is None else tracker.unfetched,
    )


def _gone(tracker: SourceTracker, index: StatusIndex, before: list[str]) -> list[str]:
    """The places of the disputed and the broken files that have been taken from a source.

    What an earlier run has found stands, until the source lists that folder again.
    """
    disputed = (it for it in index.doubtful.values() if any(o.passed_over for o in it.offers))
    places = sorted(o.place for it in disputed for o in it.offers if o.source == tracker.label)
    gone = [
        it for it in places if (tracker.is_gone(it) if tracker.has_listed(it) else it in before)
    ]
    own = [each for each in index.doubtful.values() if each.source == tracker.label]
    there = tracker.has_files({each.file: each.name.day for each in own if each.problem})
    for found in filter(None, map(broken, own)):
        if not there.get(found.file, found.place not in before):
            gone.append(found.place)
    return gone[-_MAX_GONE:]


def _short(text: str) -> str:
    return printable(text)[:_MAX_TEXT]


def _urgent(runner: Runner) -> list[object]:
    """The fields whose change is stored at once. Counts and times wait for the next heartbeat."""
    fields: list[object] = [runner.polling, runner.behind_since]
    for it in runner.sources:
        fields += it.label, set(it.failure_codes), it.last_error and it.last_error[1]
        fields += it.last_success is None, it.has_given_files, it.ignored, it.gone
    return fields

"""Who is running the stream, with which thresholds and sources. No I/O.

Each daemon signs in every few minutes, and whenever a source's state changes. A stream that has
no daemon is run by whatever calls `run --once`, and each such run signs in when it ends.
"""

import secrets
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import msgspec
from msgspec.structs import asdict, replace

from dstec.alerts.index import StatusIndex
from dstec.config.alerts import KINDS, AlertSettings
from dstec.sources.source import Health
from dstec.state.runners import Runner, Runners, SourceState, Thresholds
from dstec.wording import printable

HEARTBEAT_S = 120
_LEASE_S = 3 * HEARTBEAT_S
_MAX_RUNNERS = 30
_MAX_LISTED = 10
_MAX_GONE = 200
_MAX_TEXT = 300
_DEFAULTS = asdict(AlertSettings())


def running(runners: Runners, now: float) -> list[Runner]:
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
    """Those that the stream is being run with. A source fails if it does so for any replica."""
    return _merged(running(runners, now) or runners.runners.values())


def _merged(runners: Iterable[Runner]) -> list[SourceState]:
    found: dict[str, SourceState] = {}
    for runner in sorted(runners, key=lambda each: each.seen):
        for source in runner.sources:
            other = found.get(source.label, source)
            worse = other if other.failing and not source.failing else source
            found[source.label] = _with_past(_with_past(worse, other), source)
    return list(found.values())


def _with_past(source: SourceState, past: SourceState) -> SourceState:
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
    """For a command that ends, and that follows the sources with these labels.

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
    """A value that has been loaded is never the default's own object, even if it equals it."""
    return {
        name: value if isinstance(value, tuple) else float(value)
        for name, value in asdict(settings).items()
        if value is not _DEFAULTS[name]
    }


def _settings(thresholds: Thresholds) -> AlertSettings:
    """A later release may have stored settings and kinds that this one does not know."""
    known = {name: value for name, value in thresholds.items() if name in _DEFAULTS}
    if isinstance(off := known.get("off"), tuple):
        known["off"] = tuple(kind for kind in off if kind in KINDS)
    return msgspec.convert(known, AlertSettings, dec_hook=lambda kind, value: kind(value))


class Attendance:
    """This process's own entry among the runners."""

    def __init__(self, daemon: bool) -> None:
        self._name = secrets.token_hex(6)
        self._daemon = daemon
        self._noticed: dict[float, float] = {}
        self._earlier: dict[str, SourceState] | None = None
        self.sources: list[SourceState] = []

    def observe(
        self, healths: Sequence[Health], runners: Runners, survey: StatusIndex, now: float
    ) -> None:
        """Bring `sources` up to date."""
        if self._earlier is None:
            self._earlier = {each.label: each for each in _merged(runners.runners.values())}
        known = {each.label for each in sources_of(runners, now) if each.has_given_files}
        noticed, self._noticed = self._noticed, {}

        def past(time: float) -> float:
            """A time from before the clock was put back counts from when that was noticed."""
            self._noticed[time] = min(noticed.get(time, time), now)
            return self._noticed[time]

        self.sources = []
        for health in healths:
            before = self._earlier.get(health.label) or SourceState(health.label, now)
            source = _state_of(health, before, now, past)
            source.has_given_files |= health.label in survey.givers or health.label in known
            source.gone = _gone(health, survey.disputed_places(health.label), before.gone)
            if source.failing_since and not self._daemon:  # It has failed since an earlier run.
                source.failing_since = min(source.failing_since, before.failing_since or now)
            self._earlier[health.label] = source
            self.sources.append(source)

    def sign_in(self, runners: Runners, settings: AlertSettings, now: float) -> bool:
        """Change `runners` in place. False if there is nothing worth storing."""
        mine = runners.runners.get(self._name)
        fresh = mine and abs(now - mine.seen) < HEARTBEAT_S
        if mine and fresh and list(map(_gist, mine.sources)) == list(map(_gist, self.sources)):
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
        if mine := runners.runners.get(self._name):
            mine.seen, mine.stopped, mine.sources = now, True, self.sources


def as_it_is_now(health: Health, known: SourceState | None, now: float) -> SourceState:
    """For a look between two rounds."""
    return _state_of(health, known or SourceState(health.label, now), now, partial(min, now))


def _state_of(
    health: Health, before: SourceState, now: float, past: Callable[[float], float]
) -> SourceState:
    failure = health.failure
    causes = dict.fromkeys([failure[1], *health.causes()] if failure else [])
    success = health.last_success or before.last_success
    error = health.last_error or before.last_error
    ignored = [_short(name) for name in health.ignored[:_MAX_LISTED]]
    # Before its first look, a source has no opinion of what was ignored before the restart.
    ignored = ignored or ([] if health.last_success else before.ignored)
    return SourceState(
        label=health.label,
        since=min(before.since, now),
        polls=health.polls,
        errors=health.errors,
        failing=[_short(cause) for cause in causes][:_MAX_LISTED],
        failing_since=past(failure[0]) if failure else None,
        healthy_since=past(health.healthy_since),
        last_success=past(success) if success else None,
        last_error=(past(error[0]), _short(error[1])) if error else None,
        has_given_files=before.has_given_files or health.files > 0,
        ignored=ignored,
        ignored_since=min(before.ignored_since or now, now) if ignored else None,
        gone=before.gone,
    )


def _gone(health: Health, places: list[str], before: list[str]) -> list[str]:
    """What an earlier run has found stands, until the source looks at that folder again."""

    def is_unknown(place: str) -> bool:
        return not health.is_gone(f"{place}/no file is here")

    gone = (it for it in places if health.is_gone(it) or (it in before and is_unknown(it)))
    return list(gone)[-_MAX_GONE:]


def _short(text: str) -> str:
    return printable(text)[:_MAX_TEXT]


def _gist(source: SourceState) -> tuple[object, ...]:
    """What `status` should show at once. Counts and times can wait for the next heartbeat."""
    error = source.last_error and source.last_error[1]
    looked = source.last_success is not None
    files = source.has_given_files, source.ignored, source.gone
    return source.label, bool(source.failing), error, looked, files

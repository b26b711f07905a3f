"""Corrects stored times that lie in the future, because a clock that ran ahead wrote them.

Such a time is replaced by the moment at which it was first noticed, and that moment is stored.
Taking the present in its place, round after round, would hide a silence until the time came true.
"""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from dstec.config import AlertSettings
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.gpstime import utc
from dstec.stream.state.alerts import AlertState, Silences

SLACK_S = 10  # The clocks of sound machines agree better than this.
_ROW_SLACK_S = 300
_CEILINGS_KEPT = 50
_STAMPS = ("taken", "arrived", "first_whole", "unfinished_since", "refused_since")


def is_ahead(time: float, now: float) -> bool:
    """Whether a time is further in the future than sound clocks can differ."""
    return time > now + SLACK_S


def trusted_statuses(
    rows: list[tuple[int, FileStatus]], state: AlertState, now: float
) -> Iterator[FileStatus]:
    """The statuses, with no time in the future. `state` gains a ceiling if one is needed.

    `rows` are in the order of their sequences.
    """
    for sequence, status in rows:
        latest = max(_stamps(status))
        ceiling = min((time for last, time in state.ceilings if last >= sequence), default=now)
        if not is_ahead(latest, ceiling):
            yield _without_future_data(status)
            continue
        if ceiling >= now and (rows[-1][0], now) not in state.ceilings:
            state.ceilings = [*state.ceilings, (rows[-1][0], now)][-_CEILINGS_KEPT:]
        yield _without_future_data(_no_later_than(status, min(ceiling, now)))


def _stamps(status: FileStatus) -> Iterable[float]:
    """Every time in a status that our clock has given."""
    yield from (getattr(status, name) or 0 for name in _STAMPS)
    yield from (offer.since for offer in status.offers if offer.passed_over)
    yield from (each.at for each in status.deliveries)
    yield from (each.taken for each in status.disturbances)
    yield status.shrinkage.at if status.shrinkage else 0


def _no_later_than(status: FileStatus, ceiling: float) -> FileStatus:
    """A copy in which none of `_stamps` is after the ceiling."""
    shrinkage = status.shrinkage
    return replace(
        status,
        **{name: min(time, ceiling) for name in _STAMPS if (time := getattr(status, name))},
        offers=[replace(each, since=min(each.since, ceiling)) for each in status.offers],
        shrinkage=shrinkage and replace(shrinkage, at=min(shrinkage.at, ceiling)),
        deliveries=[each for each in status.deliveries if each.at <= ceiling],
        disturbances=[
            replace(each, taken=min(each.taken, ceiling)) for each in status.disturbances
        ],
    )


def _without_future_data(status: FileStatus) -> FileStatus:
    """Leave out rows dated after they were taken, which a fast clock or 1.0.0 did not flag."""
    limit = status.taken + _ROW_SLACK_S
    if (status.newest or 0) <= limit:
        return status
    coverage = [(start, min(end, status.taken)) for start, end in status.coverage if start <= limit]
    return replace(
        status,
        coverage=coverage,
        newest=coverage[-1][1] if coverage else None,
        deliveries=[each for each in status.deliveries if each.newest <= limit],
        sightings=[each for each in status.sightings if each.last_seen <= limit],
    )


def mend_alert_state(state: AlertState, settings: AlertSettings, now: float) -> None:
    """Correct the times in the alert state, in place."""
    state.ceilings = [each for each in state.ceilings if not is_ahead(each[1], now)]
    state.expected_since = {
        name: now if is_ahead(since, now) else since for name, since in state.expected_since.items()
    }
    state.ended = [each for each in state.ended if not is_ahead(each.end, now)]
    state.unwatched = [it for it in state.unwatched if not is_ahead(it[1] or it[0], now)]
    state.dropped = {kind: it for kind, it in state.dropped.items() if not is_ahead(it[0], now)}
    for holes in state.holes.values():
        holes[:] = [replace(it, seen=now) if is_ahead(it.seen, now) else it for it in holes]
    # What a fast clock has expired must be free to fire again.
    state.entries = [
        each for each in state.entries if each.firing or not is_ahead(each.expires or 0, now)
    ]
    for entry in state.entries:
        hold_s = settings.recover_after if entry.alert.kind == "source_down" else 0
        if is_ahead(entry.held_until - hold_s, now):
            entry.held_until = now + hold_s
        if is_ahead(entry.alert.time_utc.timestamp(), now):
            start = entry.alert.start if entry.alert.end else min(entry.alert.start, utc(now))
            entry.alert = replace(entry.alert, start=start, time_utc=utc(now))
    if any(is_ahead(each.time_utc.timestamp(), now) for each in state.resolved):
        state.resolved = [
            replace(each, time_utc=min(each.time_utc, utc(now))) for each in state.resolved
        ]


def mend_silences(state: Silences, now: float) -> None:
    """Move a silence that a fast clock has set, in place, so that it starts now."""
    state.silences = [
        replace(each, start=now, until=now + each.until - each.start)
        if is_ahead(each.start, now)
        else each
        for each in state.silences
    ]

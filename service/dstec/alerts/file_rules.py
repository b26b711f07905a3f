"""Rules about what the files hold: data_gap, bad_file, low_quality, beacon_silent, disturbance."""

from collections.abc import Iterator

from dstec.alerts.condition import HYSTERESIS, Condition, Situation
from dstec.alerts.survey import Hole
from dstec.arcs.sightings import Place, site_label
from dstec.bus.subjects import token
from dstec.product.gpstime import utc
from dstec.state.status import FileStatus
from dstec.wording import duration, moment

_BACKFILL_PAUSE_S = 15  # A backfill commits neighbouring days in either order.


def data_gap(situation: Situation) -> Iterator[Condition]:
    for hole in situation.survey.holes:
        feed, before, after = hole.feed, hole.files[0], hole.files[-1]
        expires = max(before.taken, after.taken) + situation.settings.expire_after
        if expires <= situation.now:
            continue
        archival = situation.is_archival(after) or not before.live
        yield Condition(
            kind="data_gap",
            key=f"{feed.product}_{feed.satellite}_{utc(hole.start):%Y%m%dT%H%M%S}",
            severity="warning",
            summary=f"{feed.satellite} has no {feed.product} data for "
            f"{duration(hole.end - hole.start)}, from {moment(hole.start)} to {moment(hole.end)}.",
            ending=f"The gap in {feed.satellite}'s {feed.product} data from "
            f"{moment(hole.start)} is filled.",
            start=hole.start,
            end=hole.end,
            satellite=feed.satellite,
            archival=archival,
            may_fire=before is after or _is_confirmed(hole, archival, situation),
            expires=expires,
            feed=f"{feed.product}.{feed.satellite}",
        )


def _is_confirmed(hole: Hole, archival: bool, situation: Situation) -> bool:
    """A hole between files may only mean that today's came before the end of yesterday's."""
    if any(status.unfinished_since for status in hole.files):
        return False
    if situation.once:
        return True
    opened = max(hole.files[0].arrived or 0, hole.files[-1].first_whole or 0)
    wait_s: float = situation.settings.gap_confirm
    if archival:
        wait_s = min(wait_s, _BACKFILL_PAUSE_S)
    return not situation.catching_up and situation.now - opened >= wait_s


def bad_file(situation: Situation) -> Iterator[Condition]:
    for status in _fresh(situation):
        if status.refused_since is not None:
            start, what, due = status.refused_since, "is refused", True
        elif status.unfinished_since is not None:
            start = status.unfinished_since
            what = f"has been unfinished since {moment(start)}"
            due = situation.now - start >= situation.settings.unfinished_after
        else:
            continue
        summary = f"{status.file} {what}: {status.problem}. It is in {status.source}."
        yield _about_file("bad_file", status, situation, summary, start, due)


def low_quality(situation: Situation) -> Iterator[Condition]:
    settings = situation.settings
    for status in _fresh(situation):
        rejected = sum(status.rejections.values())
        rows = max(1, status.records + rejected)
        shares = [
            (rejected / rows, settings.rejected_share),
            (status.flagged / rows, settings.flagged_share),
        ]
        if status.unfinished_since or any(share > HYSTERESIS * most for share, most in shares):
            summary = (
                f"Of {rows:,} rows in {status.file}, {shares[0][0]:.1%} are rejected "
                f"and {shares[1][0]:.1%} are flagged."
            )
            due = not status.unfinished_since and any(share > most for share, most in shares)
            start = status.name.start_unix_s
            yield _about_file("low_quality", status, situation, summary, start, due)


def beacon_silent(situation: Situation) -> Iterator[Condition]:
    settings, survey = situation.settings, situation.survey
    for site in survey.sites:
        sighting = site.sighting
        firing = situation.state.find("beacon_silent", site_key(sighting))
        overdue = site.established and site.unseen_s >= settings.beacon_silent_after
        if overdue or (firing and sighting.last_seen <= firing.start.timestamp() + 1):
            retired = site.unseen_s >= settings.retire_after
            newest = survey.with_sites[-1]
            yield Condition(
                kind="beacon_silent",
                key=site_key(sighting),
                severity="warning",
                summary=f"No satellite has seen the beacon at {site_label(sighting)} since "
                f"{moment(sighting.last_seen)}, in {duration(site.unseen_s)} of data.",
                ending=f"The beacon at {site_label(sighting)} has been seen again.",
                start=sighting.last_seen,
                archival=situation.is_archival(newest),
                may_fire=not situation.catching_up,
                expires=situation.now if retired else newest.taken + settings.retire_after,
            )


def disturbance(situation: Situation) -> Iterator[Condition]:
    settings = situation.settings
    for status in reversed(situation.survey.doubtful) if settings.disturbance_roti else ():
        for each in status.disturbances:
            if situation.now - each.taken < settings.disturbance_hold:
                yield Condition(
                    kind="disturbance",
                    key=site_key(each),
                    severity="info",
                    summary=f"{status.name.satellite} measured a ROTI of {each.roti:.1f} TECU/min "
                    f"over {site_label(each)} at {moment(each.start)}.",
                    ending=f"No further disturbance has been measured over {site_label(each)}.",
                    start=each.start,
                    satellite=status.name.satellite,
                    archival=situation.is_archival(status),
                )


def site_key(place: Place) -> str:
    """A name in another script leaves nothing of itself in a subject, so the place stands in."""
    north, east = "NS"[place.lat < 0], "EW"[place.lon < 0]
    name = token(place.name or "").strip("_")
    return name or f"{abs(place.lat):.0f}{north}_{abs(place.lon):.0f}{east}"


def _fresh(situation: Situation) -> Iterator[FileStatus]:
    oldest = situation.now - situation.settings.expire_after
    return (status for status in situation.survey.doubtful if status.taken > oldest)


def _about_file(
    kind: str, status: FileStatus, situation: Situation, summary: str, start: float, due: bool
) -> Condition:
    return Condition(
        kind=kind,
        key=token(status.name.key),
        severity="warning",
        summary=summary,
        ending=f"A good version of {status.name.spelt()} has arrived.",
        start=start,
        satellite=status.name.satellite,
        archival=situation.is_archival(status),
        may_fire=due,
        expires=status.taken + situation.settings.expire_after,
    )

"""Which feeds are live, and what each is held to: the user's thresholds, or else its own rhythm."""

from collections.abc import Sequence

from msgspec import Struct

from dstec.alerts.feed import Feed
from dstec.alerts.rhythm import Rhythm
from dstec.config.alerts import AlertSettings
from dstec.config.values import DAY, HOUR
from dstec.state.runners import SourceState

HISTORY_S = 30 * DAY  # Data as old as this is not a late feed's, whenever it came.


class Watch(Struct, frozen=True):
    feed: Feed
    rhythm: Rhythm
    source: str
    arrived: float  # When records last came, by our clock.
    heard: float  # What its silence is counted from.
    silent_after_s: float
    lag_s: float
    usual_lag_s: float  # What lateness is counted from. It is 0 if the user has set the threshold.
    late_after_s: float

    @property
    def lateness(self) -> float:
        """0 when the lag is as usual, and 1 at the threshold."""
        return (self.lag_s - self.usual_lag_s) / (self.late_after_s - self.usual_lag_s)


def watches_of(
    feeds: Sequence[Feed], sources: Sequence[SourceState], settings: AlertSettings
) -> dict[str, Watch]:
    """By satellite. Only NRT feeds are watched."""
    found = [watch for feed in feeds if (watch := _watch(feed, settings))]
    followed = {source.label: source for source in sources}

    def is_live(watch: Watch) -> bool:
        """A feed that runs days late is live too, unlike an old campaign from the same source."""
        if watch.feed.was_live:
            return True
        source = followed.get(watch.source)
        front = max(each.feed.newest or 0 for each in found if each.source == watch.source)
        return (
            source is not None
            and (source.is_remote or watch.rhythm.proven)
            and front - (watch.feed.newest or 0) <= settings.live_window
        )

    return {watch.feed.satellite: watch for watch in found if is_live(watch)}


def _watch(feed: Feed, settings: AlertSettings) -> Watch | None:
    if feed.product != "NRT" or not (feed.latest and feed.latest.arrived):
        return None
    arrived = feed.latest.arrived
    rhythm = feed.rhythm or Rhythm.unknown(arrived)
    heard, silent_after_s = arrived, float(settings.silent_after)
    if not silent_after_s:
        # Over an ocean a satellite has nothing to deliver, for up to gap_after.
        heard, silent_after_s = rhythm.heard, max(rhythm.patience_s, 1.5 * settings.gap_after, HOUR)
    lag_s, usual_s, late_s = arrived - (feed.newest or arrived), 0.0, float(settings.late_after)
    if not late_s:
        lag_s, usual_s = rhythm.lag_s, rhythm.usual_lag_s
        late_s = usual_s + rhythm.margin_s
    return Watch(
        feed, rhythm, feed.latest.source, arrived, heard, silent_after_s, lag_s, usual_s, late_s
    )

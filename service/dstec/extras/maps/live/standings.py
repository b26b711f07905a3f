"""Published scores: their stored state, and their pooling by series over shared days."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, timedelta

from msgspec import Struct

from dstec.extras.maps.catalogue import series_of
from dstec.extras.maps.scores import rms_and_skill, score_day
from dstec.formats.state import State
from dstec.messages import DayScore, Score

_CURRENT_DAYS = 7
_DAYS_SHOWN = 30

ScoresBySeries = Mapping[str, Mapping[date, DayScore]]  # The fitted days of each series.


class ScoreState(State, tag="scored"):
    """A map's last score, and what it was made from."""

    score: Score
    inputs: str  # The map's digest and the sign setting.
    through: int  # The newest file status that the score takes in.
    # A digest of the maps compared and of the settings. Release 1.0.0 leaves it empty. It is kept
    # apart from `inputs`, so that a 1.0.0 replica takes our score as current and lets it stand.
    comparison: str = ""

    @property
    def lacks_fit(self) -> bool:
        """Whether release 1.0.0 stored it. That made no fit, so the map must be scored again."""
        return not self.comparison


class Standing(Struct, frozen=True):
    """One line of the leaderboard. The pooled figures are None for a series that is not ranked."""

    series: str
    fitted_rms: float | None
    skill: float | None
    shared_days: int  # How many days the pooled figures are of. All ranked series have them.
    days: list[DayScore]  # Oldest first.
    latest: Score


def comparable(states: Iterable[ScoreState]) -> list[Score]:
    """The fitted scores of each day that were made together, and so on the same rows.

    Another can be left over from a map that has since been taken away. States are oldest first.
    """
    days: dict[date, dict[str, list[Score]]] = defaultdict(dict)
    for state in states:
        if state.score.fitted_rms is not None:
            groups = days[score_day(state.score)]
            groups[state.comparison] = [*groups.pop(state.comparison, []), state.score]
    return [score for groups in days.values() for score in max(reversed(groups.values()), key=len)]


def history_of(scores: Iterable[Score]) -> ScoresBySeries:
    """Each series' scores by day. Several maps of one day are pooled."""
    parts: dict[str, dict[date, list[DayScore]]] = defaultdict(lambda: defaultdict(list))
    for score in scores:
        day = score_day(score)
        parts[score.series][day].append(
            DayScore(day, score.fitted_count, score.fitted_rms, score.skill)
        )
    return {
        series: {
            day: DayScore(day, sum(each.fitted_count for each in own), *pooled(own))
            for day, own in days.items()
        }
        for series, days in parts.items()
    }


def on_shared_days(history: ScoresBySeries) -> dict[str, list[DayScore]]:
    """Each series' scores on the days that all have, since days differ far more than maps.

    If there is no such day, the series with the fewest days drop out until there is one.
    """
    names = sorted(history, key=lambda name: (len(history[name]), max(history[name]), name))
    while names:
        if shared := set.intersection(*(set(history[name]) for name in names)):
            return {name: [history[name][day] for day in sorted(shared)] for name in names}
        del names[0]
    return {}


def pooled(days: Sequence[DayScore]) -> tuple[float, float]:
    """The fitted RMS and the skill of some fitted days together."""
    left = flat = 0.0
    for each in days:
        squares = each.fitted_count * (each.fitted_rms or 0) ** 2
        left += squares
        flat += squares / max(1 - (each.skill or 0), 1e-4) ** 2
    return rms_and_skill(sum(each.fitted_count for each in days), left, flat)


def recent(states: Sequence[ScoreState], now: datetime) -> list[ScoreState]:
    """The scores of the newest 30 days. One from the future does not hide the rest."""
    newest = max((each.score.start for each in states if each.score.start <= now), default=now)
    horizon = newest - timedelta(_DAYS_SHOWN)
    return [each for each in states if each.score.start > horizon]


def standings_of(states: Sequence[ScoreState]) -> list[Standing]:
    """Rank the series, best first. One with no fit in the newest week is left unranked."""
    scores, history = [each.score for each in states], history_of(comparable(states))
    newest = max((max(days) for days in history.values()), default=date.min)
    shared = on_shared_days(
        {name: days for name, days in history.items() if (newest - max(days)).days < _CURRENT_DAYS}
    )
    latest = {
        score.series or series_of(score.map): score
        for score in sorted(scores, key=lambda each: (each.end, each.map))
    }
    standings = []
    for name, score in latest.items():
        rms, skill = pooled(shared[name]) if name in shared else (None, None)
        days = [figures for _, figures in sorted(history.get(name, {}).items())]
        standings.append(Standing(name, rms, skill, len(shared.get(name, ())), days, score))
    return sorted(
        standings, key=lambda each: (each.fitted_rms is None, each.fitted_rms, each.series)
    )

"""Published scores, pooled by series over the days that the series share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import date

from msgspec import Struct

from dstec.maps.series import day_of, series_of
from dstec.messages import DayScore, Score

_CURRENT_DAYS = 7

History = Mapping[str, Mapping[date, DayScore]]  # The fitted days of each series.


class Standing(Struct, frozen=True):
    """One line of the leaderboard. The pooled figures are None for a series that is not ranked."""

    series: str
    fitted_rms: float | None
    skill: float | None
    shared_days: int  # How many days the pooled figures are of. All ranked series have them.
    days: list[DayScore]  # Oldest first.
    latest: Score


def score_day(score: Score) -> date:
    return day_of((score.start.timestamp(), score.end.timestamp()))


def history_of(scores: Iterable[Score]) -> History:
    """Where a series has several maps of a day, the one fitted on the most rows speaks for it."""
    history: dict[str, dict[date, DayScore]] = {}
    for score in sorted(scores, key=lambda each: (each.fitted_count, each.map)):
        if score.fitted_rms is not None:
            day = score_day(score)
            figures = DayScore(day, score.fitted_count, score.fitted_rms, score.skill)
            history.setdefault(score.series, {})[day] = figures
    return history


def on_shared_days(history: History) -> dict[str, list[DayScore]]:
    """Days differ far more than maps do, so series are compared only on days that all have.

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
    rms = math.sqrt(left / sum(each.fitted_count for each in days))
    return round(rms, 4), round(1 - math.sqrt(left / flat), 4) if flat else 0.0


def standings_of(scores: Sequence[Score]) -> list[Standing]:
    """Best first. A series with no fit in the newest week is not ranked, and limits no other."""
    history = history_of(scores)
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

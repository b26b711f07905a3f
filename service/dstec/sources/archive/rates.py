"""How often a file of an archive is looked at: one pure function, `period_s`, and its inputs."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple, Self

from dstec.config import DAY, HOUR, RemoteSettings

RECENT_DAYS = 90

_RECENT_FIN_POLLS = 6  # A change to a recent day is taken within this many fin_polls.
_OLD_FIN_POLLS = 7 * 24  # And to an older one within this many, or a week if that is less.
_SHARE_OF_BOUND = 11 / 12  # A period leaves this much room for the look itself to be late.
_NEXT_FILE_POLLS = 10
_NEXT_FILE_LONGEST_S = 2 * HOUR  # With slow polls, a longer wait would seem the feed's silence.


class Window(NamedTuple):
    """The days of one product that are polled at the full rate: today, and some before it."""

    days_back: int
    period_s: float


class Rates(NamedTuple):
    """The settings of a schedule. Without `history`, only the windows are followed."""

    windows: Mapping[str, Window]
    fin_poll_s: float
    catch_up_days: int = 0
    history: bool = True

    @classmethod
    def of(cls, settings: RemoteSettings) -> Self:
        windows = {
            "NRT": Window(settings.nrt_days, settings.poll),
            "FIN": Window(settings.fin_days, settings.fin_poll),
        }
        followed = {product: windows[product] for product in settings.products}
        return cls(followed, settings.fin_poll, settings.catch_up_days)

    @property
    def round_s(self) -> float:
        """How often a daemon asks what is due."""
        periods = (window.period_s for window in self.windows.values())
        return min(*periods, self.fin_poll_s, 12 * HOUR)


class Need(Enum):
    """What the stream's copy of a file says about how soon to look at the archive's."""

    USUAL = auto()  # It is whole, or none is expected.
    NEXT = auto()  # It will bring its satellite's next data: the newest file, or the one after.
    MISSING = auto()  # Its satellite has files before and after it, or the broker has lost it.
    SHORT = auto()
    BROKEN = auto()  # It was refused, unfinished or passed over.
    CHANGED = auto()  # It was revised within the last day.


def period_s(
    rates: Rates, product: str, age_days: int, in_window: bool, need: Need, late_s: float = 0
) -> float:
    """How often to look at one file. A look may come `late_s` after it is due, as a cron job's."""
    bound_s = min(_OLD_FIN_POLLS * rates.fin_poll_s, 7 * DAY)
    if age_days <= RECENT_DAYS:
        bound_s = min(_RECENT_FIN_POLLS * rates.fin_poll_s, bound_s)
    period = bound_s * _SHARE_OF_BOUND
    # Halving keeps each time that was due, so cron jobs at uneven intervals miss none.
    while period + late_s > bound_s and period > late_s:
        period /= 2
    full_s = rates.windows[product].period_s
    if in_window:
        return min(full_s, period)
    if need is Need.NEXT and age_days <= RECENT_DAYS:
        return min(_NEXT_FILE_POLLS * full_s, max(full_s, _NEXT_FILE_LONGEST_S), period / 4)
    return period if need is Need.USUAL else period / 4

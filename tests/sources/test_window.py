from datetime import UTC, date, datetime, timedelta

import pytest

from dstec.config.sources import RemoteSettings
from dstec.parsing.names import FileName, day_folder
from dstec.sources.archive.window import missed_days, window
from dstec.state.status import FileStatus

NOW = datetime(2025, 6, 30, 12, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("moment", "folders"),
    [
        ("2025-01-02T00:00:00", ["2024/365", "2024/366", "2025/001", "2025/002"]),
        ("2024-03-01T23:59:59", ["2024/058", "2024/059", "2024/060", "2024/061"]),
    ],
)
def test_the_window_crosses_year_ends_and_leap_days(moment, folders):
    now = datetime.fromisoformat(moment + "Z").timestamp()
    assert list(map(day_folder, window(RemoteSettings(), "NRT", now))) == folders


def ages_missed(ages, live=True, cut_short=()):
    today = date(2025, 6, 30)
    statuses = []
    for age in ages:
        name = FileName(today - timedelta(age), "NRT", "H2C")
        taken = name.end_unix_s + (-60 if age in cut_short else 60)
        statuses.append(FileStatus(name, 1, live=live, taken=taken))
    return [(today - day).days for day in missed_days(RemoteSettings(), "NRT", statuses, NOW)][::-1]


def test_nothing_is_missed_on_a_first_start_or_a_quick_restart():
    assert ages_missed([]) == ages_missed(range(20), cut_short=[0]) == []


def test_downtime_is_caught_up_from_the_window_in_which_it_began():
    assert ages_missed(range(10, 30), cut_short=[10]) == list(range(4, 15))


def test_a_catch_up_that_was_cut_short_goes_on():
    assert set(ages_missed([*range(6), *range(10, 30)])) >= {6, 7, 8, 9}


def test_long_downtime_is_bounded_and_an_old_backfill_starts_no_catch_up():
    assert ages_missed([400]) == list(range(4, 64))
    assert ages_missed([400], live=False) == []

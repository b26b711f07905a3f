from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from dstec.base.times import parse_day, parse_time


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("given", "start", "end"),
    [
        *(
            (day, "2025-09-22", "2025-09-23")
            for day in ("2025-09-22", " 2025-9-22 ", "20250922", "2025-265", "2025/265", "2025265")
        ),
        (date(2025, 9, 22), "2025-09-22", "2025-09-23"),
        (np.datetime64("2025-09-22"), "2025-09-22", "2025-09-23"),
        ("2024-366Z", "2024-12-31", "2025-01-01"),
        ("2024-02", "2024-02-01", "2024-03-01"),
        (np.datetime64("2024-12"), "2024-12-01", "2025-01-01"),
        *(
            (noon, "2025-09-22T12:00", "2025-09-22T12:00")
            for noon in (
                *("2025-09-22T12:00", "2025-09-22 20:00+08:00", "2025-265T12:00Z"),
                *(np.datetime64("2025-09-22T12", "ns"), pd.Timestamp("2025-09-22 12:00")),
            )
        ),
    ],
)
def test_a_day_or_a_month_ends_after_itself_and_an_instant_does_not(given, start, end):
    assert (parse_time(given), parse_time(given, end=True)) == (utc(start), utc(end))


@pytest.mark.parametrize("given", ["2h", "120 min", timedelta(hours=2)])
def test_a_duration_is_before_now(given):
    assert (datetime.now(UTC) - parse_time(given)).total_seconds() == pytest.approx(7200, abs=60)


def test_the_day_of_a_month_and_of_a_time_in_another_zone():
    assert parse_day("2024-02", end=True) == date(2024, 2, 29)
    assert parse_day("2025-01-01T02:00+08:00") == date(2024, 12, 31)
    assert parse_time("9999-12-31", end=True).year == 9999


@pytest.mark.parametrize(
    "given",
    [
        "",
        "soon",
        "60",
        "2025-366",
        "2025-000",
        "2025-13",
        "01/02/2025",
        5,
        np.datetime64("NaT", "s"),
        pd.NaT,
    ],
)
def test_what_is_no_time_is_refused(given):
    with pytest.raises(ValueError, match="a time"):
        parse_time(given)

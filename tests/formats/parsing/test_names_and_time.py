from datetime import UTC, date, datetime

import pytest

from dstec.formats.parsing import gpstime
from dstec.formats.parsing.names import FileName, is_temporary, parse_name

STEM = "CAS0OPSNRT_20252650000_DRs_H2C_ION"


@pytest.mark.parametrize(
    "name",
    [
        f"{STEM}.DSTEC.gz",
        f"{STEM}.DSTEC",
        f"{STEM}.DSTEC.gz".lower(),
        f"{STEM}.DSTEC (1).gz",
        f"{STEM} (2).DSTEC.gz",
        f"{STEM}.DSTEC - Copy.txt",
        f"{STEM}.DSTEC.gz.1",
        f"{STEM.replace('CAS0', 'CAS7')}.DSTEC.gz",
    ],
)
def test_names_as_people_hold_them_are_the_same_file(name):
    assert parse_name(name) == FileName(date(2025, 9, 22), "NRT", "H2C")
    assert not is_temporary(name)


@pytest.mark.parametrize(
    "form", ["{}.part", "{}.tmp", "{}.crdownload", ".{}.Xy12ab", "{}~", "{}.md5"]
)
def test_temporary_names_are_known(form):
    assert is_temporary(form.format(f"{STEM}.DSTEC.gz"))


def test_day_366_exists_only_in_a_leap_year():
    assert parse_name("CAS0OPSFIN_20243660000_DRs_S6A_ION.DSTEC.gz").day == date(2024, 12, 31)
    assert parse_name("CAS0OPSFIN_20253660000_DRs_S6A_ION.DSTEC.gz") is None


@pytest.mark.parametrize(
    ("gpst", "utc"),
    [
        ("1999-01-01T12:00:13", "1999-01-01T12:00:00"),
        ("2017-01-01T00:00:16", "2016-12-31T23:59:59"),
        ("2017-01-01T00:00:18", "2017-01-01T00:00:00"),
        ("2025-09-22T00:00:10", "2025-09-21T23:59:52"),
    ],
)
def test_gps_time_is_converted_with_its_leap_seconds(gpst, utc):
    epoch = gpstime.from_gpst(datetime.fromisoformat(gpst))
    expected = datetime.fromisoformat(utc).replace(tzinfo=UTC)
    assert (gpstime.to_utc(epoch), gpstime.to_unix_s(epoch)) == (expected, expected.timestamp())

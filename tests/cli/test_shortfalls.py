"""No command passes in silence over data that is missing."""

import pytest

import dstec as package
from tests.support.command import dstec
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, ROWS, hours, name_of, put, text_of


@pytest.mark.parametrize(
    ("data", "code"),
    [(hours(1)[:-400], 0), ("<html>", 1)],
    ids=["unfinished", "refused"],
)
async def test_a_table_from_the_stream_tells_of_a_version_that_it_lacks(
    tmp_path, broker, drop, once, data, code
):
    put(drop, name_of(OLD_DAY), data)
    await once(expect=code)
    result = await dstec(tmp_path, "export", "--nats", broker.url)
    assert (result.returncode, "refused or withheld" in result.stderr) == (0, True)


def test_rejected_rows_are_missing_data(tmp_path):
    put(tmp_path, EXAMPLE_NAME, text_of([*ROWS, "1 2 3"]))
    with pytest.warns(UserWarning, match="rejected") as heard:
        package.dataframe(tmp_path)
    assert package.MissingDataWarning in {each.category for each in heard}


async def test_a_misnamed_file_in_a_folder_is_refused_and_an_absent_day_is_named(tmp_path, drop):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    put(drop, "dstec_20250922.csv", "an earlier export")
    result = await dstec(tmp_path, "export", drop, "--from", "2025-09-22", "--to", "2025-09-24")
    assert (result.returncode, "2 days, from 2025-09-23" in result.stderr) == (0, True)
    put(drop, "CAS0OPSFIN_2025265_H2C.DSTEC.gz", EXAMPLE)
    for command in ("check", "export"):
        result = await dstec(tmp_path, command, drop)
        assert (result.returncode, "rename it" in result.stdout + result.stderr) == (1, True)


async def test_one_run_on_an_archive_with_no_file_fails(tmp_path, archive, broker):
    flags = ("--once", "--remote", archive.url + "/wrong", "--nats", broker.url)
    result = await dstec(tmp_path, "run", *flags)
    assert (result.returncode, "no_files_found" in result.stderr) == (1, True)

import io

import pandas as pd
import pyarrow.parquet
import pytest
from click.testing import CliRunner

from dstec.cli import main
from tests.support.audit import rows_of
from tests.support.command import dstec
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, hours, name_of, put


@pytest.fixture
def export(tmp_path, broker):
    async def run(*flags):
        result = await dstec(tmp_path, "export", "--nats", broker.url, *flags)
        assert result.returncode == 0, result.stderr
        return result.stdout

    return run


async def test_pandas_reads_the_folded_state_from_both_formats_alike(tmp_path, drop, once, export):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    for data in (hours(1.05), hours(2, without=[(0.2, 0.6)])):
        put(drop, name_of(OLD_DAY), data)
        await once()
    for name in ("out.csv", "out.parquet"):
        await export("--from", "2024-12-13", "--to", "2024-12-14", "-o", name)
    times = ["time_utc", "epoch_gpst", "reference_epoch_gpst"]
    nulls = {"irregularity_tecu_per_min": [""]}
    csv = pd.read_csv(
        tmp_path / "out.csv", parse_dates=times, keep_default_na=False, na_values=nulls
    )
    parquet = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(csv, parquet)
    assert sorted(parquet.stec_tecu) == sorted(row[4] for row in rows_of(data))
    assert (str(parquet.time_utc.dt.tz), parquet.epoch_gpst.dt.tz) == ("UTC", None)
    assert (parquet.dstec_tecu.dtype, parquet.sat_id.dtype) == ("float64", "int64")
    schema = pyarrow.parquet.read_schema(tmp_path / "out.parquet")
    assert schema.field("dstec_tecu").metadata == {b"unit": b"TECU"}


async def test_the_range_is_of_measurement_and_filters_apply(drop, once, export):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    minute = ("--from", "2025-09-22T00:17", "--to", "2025-09-22T08:18+08:00")
    assert len((await export(*minute, "--beacon", "L152")).splitlines()) == 1 + 12
    assert len((await export(*minute, "--satellite", "JA3")).splitlines()) == 1
    assert len((await export("--to", "9999-12-31")).splitlines()) == 1 + 37


async def test_an_ending_that_names_another_format_is_refused(tmp_path):
    result = await dstec(tmp_path, "export", "-o", "out.csv.gz")
    assert (result.returncode, "must end in .csv" in result.stderr) == (2, True)


async def test_text_stays_text_in_a_spreadsheet(tmp_path, drop, once, export):
    sites = put(tmp_path, "sites.csv", "name,lat,lon\n=cmd|calc,-66.7,140\n")
    put(drop, EXAMPLE_NAME.replace("H2C", "1E5"), EXAMPLE)
    await once(arcs_sites=sites)
    (row,) = pd.read_csv(io.StringIO(await export("--type", "arc"))).itertuples()
    assert (row.site_name, row.satellite, row.dstec_min_tecu) == ("'=cmd|calc", "'1E5", -18.44)


async def test_files_need_no_broker_and_a_bad_one_fails_the_export_but_not_the_rest(tmp_path, drop):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    put(drop, name_of(OLD_DAY), hours(1))
    put(drop, name_of(OLD_DAY, "JA3"), "<html>")
    result = await dstec(
        tmp_path, "export", drop, "--site", "Terre Adélie", "--from", "2024-12-14T12:00"
    )
    assert (result.returncode, "an HTML page" in result.stderr) == (1, True)
    assert list(pd.read_csv(io.StringIO(result.stdout)).site_name) == ["Terre Adelie"] * 37


@pytest.mark.parametrize(
    "flags",
    [
        ["--follow"],
        ["--dataset", "d", "--site", "x"],
        ["f", "--dataset", "d", "--follow"],
        ["--http", "off"],
    ],
)
def test_flags_that_do_not_go_together_are_refused(flags):
    result = CliRunner().invoke(main, ["export", *flags])
    assert (result.exit_code, " needs " in result.stderr) == (2, True)


async def test_a_refused_day_is_not_written_to_a_dataset(tmp_path, broker, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    put(drop, name_of(OLD_DAY), "<html>")
    await once(expect=1)
    for source, folder, code in ((drop, "of_files", 1), (broker.url, "of_stream", 0)):
        result = await dstec(tmp_path, "export", source, "--dataset", folder)
        assert "1 day written, 0 already current\n" in result.stderr
        assert (result.returncode, len(list(tmp_path.glob(f"{folder}/**/data.parquet")))) == (
            code,
            2,
        )

    await dstec(tmp_path, "export", put(tmp_path, name_of(OLD_DAY), hours(1)), "--dataset", folder)
    rows = len(pd.read_parquet(tmp_path / folder / "records"))
    result = await dstec(tmp_path, "export", broker.url, "--dataset", folder, "--force")
    assert "0 days written, 1 already current\n" in result.stderr
    assert "refused or withheld, for NRT H2C 2024-12-14" in result.stderr
    assert len(pd.read_parquet(tmp_path / folder / "records")) == rows > 37

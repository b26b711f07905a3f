"""Data into tables: a file into a DataFrame, and the stream into Parquet."""

import statistics
import time

import pandas
import pyarrow.parquet

import dstec
from bench.inputs import long_day, put_days
from bench.processes import cost_of, deployed_broker
from bench.results import Result
from bench.sizes import sized
from tests.support.command import DSTEC
from tests.support.files import OLD_DAY, put
from tests.support.release import COMMIT, released_python

ROWS = 45_000


async def dataframe(work):
    day, rows = long_day("JA3", OLD_DAY)
    path = put(work, day.name.spelt(), day.gzipped(rows[:ROWS]))
    above_columns = day.text([]).count("\n") - 1

    def with_pandas():
        dates = {"parse_dates": ["Date(GPST)", "Max_Epoch"], "date_format": "%Y/%m/%d %H:%M:%S.%f"}
        return pandas.read_csv(path, sep="\t", skiprows=above_columns, **dates)

    def seconds_of(read):
        began = time.perf_counter()
        frame = read()
        seconds = time.perf_counter() - began
        assert len(frame) == ROWS
        assert len(frame.select_dtypes(["datetime", "datetimetz"]).columns) >= 2
        return seconds

    sides = (lambda: dstec.dataframe(path), with_pandas)
    _warm_up, *rounds = ([seconds_of(side) for side in sides] for _ in range(sized(62, 4)))
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    yield Result(
        "A gzip file to a validated DataFrame, time over that of pandas",
        "<= 1",
        f"{ours / theirs:.2f}",
        ours <= theirs,
        f"{ours * 1e3:.0f} ms and {theirs * 1e3:.0f} ms for {ROWS:,} rows",
    )


async def export(work):
    """Both read the same stream, and each is timed as a whole command."""
    released = [*released_python(work / "release"), "-m", "dstec"]
    rows = put_days(work / "files", ("CS2", "H2C", "H2D", "JA3", "S3A", "S3B", "S6A"))
    with deployed_broker(work / "store") as broker:
        await cost_of(work, "run", "--once", "--drop", work / "files", "--nats", broker.url)

        async def rate_of(command):
            output = work / "records.parquet"
            cost = await cost_of(
                work, "export", "--nats", broker.url, "-o", output, command=command
            )
            assert pyarrow.parquet.read_metadata(output).num_rows == rows
            output.unlink()
            return rows / cost.seconds

        before, theirs, after = [await rate_of(each) for each in (DSTEC, released, DSTEC)]
    ours = statistics.harmonic_mean([before, after])
    yield Result(
        f"Export from the stream to Parquet, against commit {COMMIT}",
        ">= 4x",
        f"{ours / theirs:.1f}x",
        ours >= 4 * theirs,
        f"{ours:,.0f} and {theirs:,.0f} records/s, {rows:,} records",
    )

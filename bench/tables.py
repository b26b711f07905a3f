"""Data into tables: files into a DataFrame, and the stream into Parquet."""

import gzip
import statistics
import time
from datetime import timedelta

import pandas
import polars
import pyarrow.parquet

import dstec
from bench.inputs import moved, put_days
from bench.processes import cost_of, deployed_broker
from bench.results import Result
from bench.sizes import sized
from dstec.extras.simulator.day import SimulatedDay
from tests.support.command import DSTEC
from tests.support.files import OLD_DAY, ROOT, name_of, put
from tests.support.release import COMMIT, released_python

_ROWS_OF_A_REAL_DAY = 32_000
_REAL_DAYS = ROOT.parent / "shared/data/jason3/dstec"
_TIME_FORMAT = "%Y/%m/%d %H:%M:%S.%f"


def with_pandas(path, above_columns):
    dates = {"parse_dates": ["Date(GPST)", "Max_Epoch"], "date_format": _TIME_FORMAT}
    return pandas.read_csv(path, sep="\t", skiprows=above_columns, **dates)


def with_polars(path, above_columns):
    times = polars.col("Date(GPST)", "Max_Epoch").str.to_datetime("%Y/%m/%d %H:%M:%S%.f")
    return polars.read_csv(path, separator="\t", skip_lines=above_columns).with_columns(times)


def lines_above_columns(path):
    with gzip.open(path, "rt") as lines:
        return next(number for number, line in enumerate(lines) if line.startswith("Date("))


def median_seconds(sides, rounds):
    """The sides take turns, after one round to warm up. Also gives the rows that each has read."""
    counts = set()

    def seconds_of(read):
        began = time.perf_counter()
        frame = read()
        seconds = time.perf_counter() - began
        counts.add(len(frame))
        assert sum("datetime" in str(each).lower() for each in frame.dtypes) >= 2
        return seconds

    _warm_up, *times = ([seconds_of(side) for side in sides] for _ in range(rounds + 1))
    (rows,) = counts
    return *map(statistics.median, zip(*times, strict=True)), rows


async def month(work):
    """Real days of Jason-3 if the shared data is there, and else simulated ones."""
    paths = real = sorted(_REAL_DAYS.glob("*.gz"))[: sized(30, 2)]
    if not real:
        source = SimulatedDay("JA3", OLD_DAY)
        text = source.text(source.rows()[: sized(_ROWS_OF_A_REAL_DAY, 2000)])
        days = [OLD_DAY + timedelta(each) for each in range(sized(30, 2))]
        paths = [put(work, name_of(day, "JA3"), moved(text, OLD_DAY, day)) for day in days]
    files = [(path, lines_above_columns(path)) for path in paths]
    sides = (
        lambda: dstec.dataframe(paths),
        lambda: pandas.concat([with_pandas(*each) for each in files], ignore_index=True),
        lambda: polars.concat([with_polars(*each) for each in files]),
    )
    ours, by_pandas, by_polars, rows = median_seconds(sides, sized(7, 1))
    data = f"{rows:,} rows of {len(paths)} {'real' if real else 'simulated'} days"
    measure = "A month of files to a validated DataFrame, speed over that of"
    ratio, detail = by_pandas / ours, f"{ours:.2f} s and {by_pandas:.2f} s for {data}"
    yield Result(f"{measure} pandas", ">= 0.9x", f"{ratio:.2f}x", ratio >= 0.9, detail)
    yield Result(
        f"{measure} Polars", "none", f"{by_polars / ours:.2f}x", None, f"{by_polars:.2f} s"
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

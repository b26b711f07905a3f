"""Data into tables: files into a DataFrame, the stream into Parquet, and the report."""

import gzip
import statistics
import time
from datetime import timedelta

import pandas
import polars
import pyarrow.parquet

import dstec
from bench.inputs import moved, put_days
from bench.memory import growth
from bench.processes import cost_of, deployed_broker
from bench.results import Result
from bench.sizes import sized
from dstec.extras.simulator.day import ORBITS, SimulatedDay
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


async def report(work):
    """A simulated history of nine satellites whose files come in 2-hour pieces, in a dataset."""
    counts, days = (
        sized((30, 365), (1, 3)),
        [OLD_DAY + timedelta(each) for each in range(sized(365, 3))],
    )
    for satellite in ORBITS:
        source = SimulatedDay(satellite, OLD_DAY)
        put(work / "files", source.name.spelt(), source.gzipped(source.rows(3600)))
    with deployed_broker(work / "store") as broker:
        await cost_of(work, "run", "--once", "--drop", work / "files", "--nats", broker.url)
        await cost_of(work, "export", "--nats", broker.url, "--dataset", "set")
    # The report reads no record, so the other days' data are only links to that of the first.
    data = list((work / "set").glob("*/*/*/*/data.parquet"))
    template = pandas.read_parquet(work / "set/files")
    for day in days:
        for path in data if day != OLD_DAY else []:
            (folder := path.parent.with_name(f"day={day}")).mkdir()
            (folder / path.name).hardlink_to(path)
        midnight = pandas.Timestamp(day, tz="UTC")
        ends = [midnight + timedelta(hours=hour) for hour in range(2, 25, 2)]
        hours = [
            f"{day}T{hour:02}:00:00Z/{day}T{hour:02}:45:00Z" for hour in range(24) if hour != 9
        ]
        versions = pandas.concat(
            template.assign(
                day=str(day),
                time_utc=end + timedelta(hours=3),
                newest_utc=end,
                coverage=" ".join(hours),
            )
            for end in ends
        )
        versions = versions.sort_values(["satellite", "time_utc"])
        versions.to_parquet(work / f"set/files/{day}.parquet", index=False)
    costs = [
        await cost_of(work, "report", "set", "--from", days[0], "--to", days[count - 1], "--json")
        for count in counts
    ]
    seconds, rows = costs[-1].seconds, len(days) * len(versions)
    measure = f"A report on {len(days)} days of {len(ORBITS)} satellites"
    yield Result(
        measure, "< 10 s", f"{seconds:.1f} s", seconds < 10, f"{rows:,} simulated versions"
    )
    yield growth("Its peak memory", counts, [each.peak_megabytes for each in costs], len(ORBITS))

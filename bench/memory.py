"""Memory and disk, as the days add up."""

import statistics

import psutil

from bench import sizes
from bench.inputs import moved
from bench.live import taken
from bench.processes import cost_of, deployed_broker, peak_megabytes, running
from bench.results import Result
from bench.sizes import sized
from dstec.extras.simulator.day import DAY_S, ORBITS, SimulatedDay
from tests.support.archive import ScriptedArchive
from tests.support.files import OLD_DAY, name_of, put, today


async def fortnight(work):
    """Each file comes in three growing versions, with the page open and every day counted live."""
    days, whole_s = sizes.DAYS or sized(14, 4), sized(DAY_S, 3600)
    sources = [SimulatedDay(satellite, OLD_DAY) for satellite in ORBITS]
    deliveries = [
        {each.name.satellite: each.text(each.rows(whole_s * share)) for each in sources}
        for share in (1 / 2, 23 / 24, 1)
    ]
    highest, files = [], 0
    async with running(work, alerts_live_window=f"{days + 2}d") as (daemon, broker):
        process = psutil.Process(daemon.process.pid)
        for day in map(today, range(-days, 0)):
            samples = []
            for texts in deliveries:
                for satellite, text in texts.items():
                    put(work / "drop", name_of(day, satellite), moved(text, OLD_DAY, day))
                await taken(daemon, files := files + len(texts))
                await daemon.get("/page/view")
                samples.append(process.memory_info().rss / 1e6)
            highest.append(max(samples))
        own, brokers = map(peak_megabytes, (daemon.process.pid, broker.process.pid))
        records = sum(event["published"]["records"] for event in daemon.events("file_taken"))
        stored = sum(path.stat().st_size for path in (work / "store").rglob("*.blk"))
    yield Result("The daemon's peak memory", "< 150 MB", f"{own:.0f} MB", own < 150, f"{days} days")
    span = max(1, days // 4)
    early, late = statistics.mean(highest[span : 2 * span]), statistics.mean(highest[-span:])
    yield Result(
        "Its growth, from the second quarter of the days to the last",
        "<= 5%",
        f"{late / early - 1:+.1%}",
        late <= 1.05 * early,
        f"{early:.0f} MB and {late:.0f} MB",
    )
    yield Result(
        "Disk for each record",
        "none",
        f"{stored / records:.0f} bytes",
        None,
        f"{stored / 1e6:,.0f} MB for {records:,} records, with all other messages",
    )
    limit = f"GOMEMLIMIT={broker.options['env']['GOMEMLIMIT']}"
    yield Result("The broker's peak memory", "< 1 GB", f"{brokers:,.0f} MB", brokers < 1000, limit)


async def dataset(work):
    peaks, counts = [], sized((3, 30), (1, 3))
    texts = {
        each: SimulatedDay(each, OLD_DAY, sparse=True).text() for each in ("H2C", "JA3", "S3A")
    }
    for count in counts:
        for day in map(today, range(-count - 9, -9)):
            for satellite, text in texts.items():
                put(work / f"files-{count}", name_of(day, satellite), moved(text, OLD_DAY, day))
        cost = await cost_of(work, "export", f"files-{count}", "--dataset", f"dataset-{count}")
        peaks.append(cost.peak_megabytes)
    yield growth("Dataset export's peak memory", counts, peaks, len(texts))


async def backfill(work):
    """The files are small, as it is their number that is in question."""
    peaks, counts = [], sized((30, 365), (1, 3))
    days = [today(offset - 400) for offset in range(counts[-1])]
    async with ScriptedArchive() as archive:
        for satellite in ORBITS:
            source = SimulatedDay(satellite, OLD_DAY)
            text = source.text(source.rows(7200)[:30])
            for day in days:
                archive.put(name_of(day, satellite), moved(text, OLD_DAY, day))
        for count in counts:
            with deployed_broker(work / str(count)) as broker:
                places = ("--remote", archive.url, "--nats", broker.url)
                cost = await cost_of(
                    work, "backfill", *places, "--from", days[0], "--to", days[count - 1]
                )
                peaks.append(cost.peak_megabytes)
    yield growth("Backfill's peak memory", counts, peaks, len(ORBITS))


def growth(measure, days, peaks, files_a_day):
    few, many = peaks
    return Result(
        f"{measure}, {days[1]} days over {days[0]}",
        "<= 1.2x",
        f"{many / few:.2f}x",
        many <= 1.2 * few,
        f"{many:.0f} MB and {few:.0f} MB, with {files_a_day} files a day",
    )

"""`dstec serve`: its memory for a long request, against that for a short one."""

import time

import aiohttp

from bench.inputs import moved
from bench.memory import growth
from bench.processes import peak_megabytes
from bench.sizes import sized
from dstec.extras.simulator.day import SimulatedDay
from tests.support.command import DSTEC, environment
from tests.support.files import OLD_DAY, name_of, put, today
from tests.support.servers import Server, unused_port

SATELLITES = ("H2C", "JA3")


async def serve(work):
    """Each request goes to a new server of the same year of files, and has every column."""
    counts = sized((1, 365), (1, 3))
    days = [today(offset - 400) for offset in range(counts[-1] + 1)]
    rows_a_day = 0
    for satellite in SATELLITES:
        source = SimulatedDay(satellite, OLD_DAY)
        rows = source.rows(sized(2 * 3600, 1800))[50:]  # The first are before midnight in UTC.
        text, rows_a_day = source.text(rows), rows_a_day + len(rows)
        for day in days[:-1]:
            put(work / "files", name_of(day, satellite), moved(text, OLD_DAY, day))
    peaks = []
    for count in counts:
        port = unused_port()
        command = [*DSTEC, "serve", work / "files", "--http", f"127.0.0.1:{port}"]
        asked = {"dataset": "records", "start": str(days[0]), "stop": str(days[count])}
        with Server(command, port, work / "log", env=environment(work)) as server:
            began, lines = time.perf_counter(), 0
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as session,
                session.get(f"http://127.0.0.1:{port}/hapi/data", params=asked) as response,
            ):
                async for piece in response.content.iter_any():
                    lines += piece.count(b"\n")
            rate = lines / (time.perf_counter() - began)
            assert lines == count * rows_a_day
            peaks.append(peak_megabytes(server.process.pid))
    result = growth("The server's peak memory for a request", counts, peaks, len(SATELLITES))
    yield result._replace(detail=f"{result.detail}; {lines:,} rows of CSV at {rate:,.0f} a second")

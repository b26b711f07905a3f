"""Each source is followed as it changes, and what it lacks is told."""

import asyncio

import pytest

from dstec.errors import DstecError
from dstec.extras.tables import files as tables_files
from dstec.extras.tables.dataset.store import Dataset
from dstec.extras.tables.dataset.update import Updater
from dstec.extras.tables.scan import open_source
from tests.support.files import ROWS
from tests.support.waiting import until


async def export(folder, dataset):
    updater = Updater(Dataset(str(dataset)))
    async with open_source([str(folder)], None, print) as source:
        for name in await source.names():
            await updater.update(name, await source.day(name))


async def ready(client, status=200):
    async def probe():
        reply = await client.get("/readyz")
        return reply.status == status and reply.body.decode()

    return await until(probe)


@pytest.mark.parametrize("source", ["files", "dataset", "stream"])
async def test_stop_date_follows_the_last_row(source, request, served, drop, put_day, tmp_path):
    if source == "stream":
        publish, url = request.getfixturevalue("once"), request.getfixturevalue("broker").url
        client = await served(nats_url=url)
    else:
        folder = drop if source == "files" else tmp_path / "dataset"
        folder.mkdir(exist_ok=True)
        client = await served(folder)

        async def publish():
            if source == "dataset":
                await export(drop, folder)

    assert (await client.get("/hapi/catalog")).json["status"]["code"] == 1501
    await ready(client, 503)
    stop = ""
    for day, rows, total in ((22, 30, 30), (22, 37, 37), (23, 37, 74)):
        put_day(day, rows=ROWS[:rows])
        await publish()

        async def moved_on(before=stop):
            info = await client.info()
            return info.get("stopDate", "") > before and info

        info = await until(moved_on)
        stop = info["stopDate"]
        reply = await client.data("records", info["startDate"], stop)
        assert (len(reply.lines), reply.headers.get("X-Missing-Data")) == (total, None)
    assert await ready(client) == "ok\n"


async def test_a_day_is_not_read_again_for_info_or_activity(served, drop, put_day, monkeypatch):
    loads, load_day = [], tables_files.load_day
    monkeypatch.setattr(tables_files, "load_day", lambda *it: loads.append(it) or load_day(*it))
    for day in range(1, 8):
        put_day(day)
    client = await served(drop)
    await client.info()
    put_day(8)

    async def checked():
        info = await client.info()
        return info["stopDate"] > "2025-09-08" and not info["x_missing"]

    await until(checked)
    assert len(loads) == 8
    for _ in range(2):
        assert len((await client.data("activity")).lines) == 7 * 4
    assert len(loads) == 16


async def test_refused_absent_and_misnamed_files_are_told(served, drop, put_day):
    for day in (20, 21, 23, 24, 26):
        put_day(day)
    put_day(20, "JA3"), put_day(23, "JA3")
    put_day(24, product="FIN").write_text("<html>")
    put_day(25).write_text("<html>")
    (drop / "CAS0OPSNRT_2025999_H2C.DSTEC.gz").write_text("")
    client = await served(drop)
    reply = await client.data("records", "2025-09-20", "2025-09-27", format="json")
    absent, satellite, refused, misnamed = missing = reply.json["x_missing"]
    assert absent == "there is no file for 1 day, from 2025-09-22 to 2025-09-22"
    assert satellite == "there is no file of JA3 for 1 day, from 2025-09-21 to 2025-09-21"
    assert "refused or cannot be read, for FIN H2C 2025-09-24, NRT H2C 2025-09-25" in refused
    assert "2025999_H2C.DSTEC.gz is left out" in misnamed
    assert len(reply.json["data"]) == 7 * 37  # NRT stands in for the FIN file.
    assert reply.headers["X-Missing-Data"] == "; ".join(missing)
    assert "data is missing" in reply.json["status"]["message"]
    assert (await client.info())["x_missing"] == missing
    assert f"warning: {refused}" in await ready(client)
    assert await client.metric("dstec_serve_incomplete_days") == 2
    assert await client.ended("partial") == 1
    gone = await client.data("arcs", "2025-09-25", "2025-09-26")
    assert (gone.status, gone.json["status"]["code"]) == (500, 1501)
    put_day(25)

    async def mended():
        return (await client.data("arcs", "2025-09-25", "2025-09-26")).status == 200

    await until(mended)


@pytest.mark.parametrize("damaged", ["records", "arcs"])
async def test_a_damaged_file_of_a_dataset_costs_only_its_day(
    served, drop, put_day, tmp_path, damaged
):
    for day in range(20, 25):
        put_day(day)
    await export(drop, tmp_path / "set")
    next((tmp_path / "set" / damaged).rglob("day=2025-09-22/*")).write_bytes(b"PAR1")
    client, sentence = await served(tmp_path / "set"), "cannot be read, for NRT H2C 2025-09-22"
    records, arcs = await client.data("records"), await client.data("arcs")
    assert (len(records.lines), len(arcs.lines)) == (37 * (4 + (damaged == "arcs")), 4)
    assert (sentence in records.headers["X-Missing-Data"]) == (damaged == "records")
    tracks, later = await client.get("/arcs.geojson"), await client.data("activity", "2025-09-23Z")
    assert (len(tracks.json["features"]), len(later.lines)) == (4, 4)
    for reply in (arcs, tracks, later):
        assert sentence in reply.headers["X-Missing-Data"]
    assert sentence in await ready(client)


async def test_loss_and_an_outage_of_the_broker_are_told(served, broker, bus, once, put_day):
    put_day(22), put_day(22, "JA3")
    await once()
    client = await served(nats_url=broker.url)
    assert len((await client.data()).lines) == 74
    for kind in ("record", "arc"):
        await bus.api("STREAM.PURGE.DSTEC", {"filter": f"dstec.{kind}.NRT.JA3.>"})
    reply = await client.data()
    assert len(reply.lines) == 37
    assert "lost data that it had stored, for NRT JA3" in reply.headers["X-Missing-Data"]
    assert (await client.data("records_JA3")).status == 500
    await asyncio.to_thread(broker.stop)
    assert "NATS" in await ready(client, 503)
    assert (await client.data()).json["status"]["code"] == 1501
    assert (await client.get("/healthz")).status == 200
    await asyncio.to_thread(broker.start)
    await ready(client)
    assert len((await client.data()).lines) == 37


async def test_expired_data_is_an_error_and_not_an_empty_answer(served, broker, once, put_day):
    put_day(22)
    await once(nats_retention="1s")
    client = await served(nats_url=broker.url)

    async def expired():
        return (await client.data()).status == 500

    await until(expired)
    assert "expired" in (await client.data()).json["status"]["message"]
    assert "dstec backfill --from 2025-09-22" in str((await client.info())["x_missing"])


@pytest.mark.parametrize(
    ("sources", "cause"),
    [(["nowhere"], "no such file"), ([".", "nats://127.0.0.1:1"], "alone"), ([], "no broker")],
)
async def test_a_source_that_cannot_be_meant_stops_the_server(served, sources, cause):
    with pytest.raises(DstecError, match=cause):
        await served(*sources)

"""The tables of files and alerts, from the stream and from a dataset that outlives it."""

import asyncio
import csv
import io
from datetime import UTC, datetime, timedelta

import pandas
import pytest
from pandas.testing import assert_frame_equal

import dstec
from dstec.extras.tables.dataset.follower import DatasetFollower
from dstec.extras.tables.dataset.store import Dataset
from dstec.extras.tables.dataset.update import Updater
from dstec.extras.tables.days import Query
from dstec.extras.tables.history import (
    DatasetHistory,
    alert_row,
    history_in,
    merged_episodes,
    parse_coverage,
)
from dstec.extras.tables.scan import open_source
from dstec.extras.tables.stream_days import Stream
from dstec.formats.ionosphere.sites import SiteTable
from dstec.messages import Alert
from dstec.stream.state.subjects import CHECKPOINTS
from tests.extras.tables.test_dataset import update
from tests.support.command import dstec as run
from tests.support.files import name_of, put
from tests.support.passes import DAY, passes
from tests.support.waiting import until

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WITH_A_GAP, FILLED = passes(10, 20, 100), passes(10, 20, 50, 80, 100)


@pytest.fixture
def publish(drop, once):
    async def take(text, satellite="H2C", **settings):
        put(drop, name_of(DAY, satellite), text)
        await once(**settings)

    return take


async def export(tmp_path, source, dataset="set"):
    """As `dstec export --dataset` does, but in this process."""
    await update(source, tmp_path / dataset)
    async with open_source([str(source)], None, print) as opened:
        if history := history_in(opened):
            await DatasetHistory(Dataset(str(tmp_path / dataset))).add(
                history, await history.days()
            )


async def expire(bus):
    for kind in ("file", "alert"):
        await bus.api("STREAM.PURGE.DSTEC", {"filter": f"dstec.{kind}.>"})


async def test_a_row_is_a_version_or_an_episode_in_every_form(tmp_path, broker, publish):
    await publish(WITH_A_GAP + "not a row\n")
    await publish(FILLED)
    await publish("<html>", "JA3")
    files, alerts = (dstec.dataframe(broker.url, kind) for kind in ("file", "alert"))
    assert files[["satellite", "outcome", "records", "rejected"]].to_numpy().tolist() == [
        ["H2C", "accepted", 15, 1],
        ["H2C", "accepted", 25, 0],
        ["JA3", "refused", 0, 0],
    ]
    assert list(files.newest_utc.isna()) == list(files.data_age_s.isna()) == [False, False, True]
    assert parse_coverage(files.coverage[1])[-1][1] == round(files.newest_utc[1].timestamp())
    gap, bad = (alerts[alerts.kind == kind].iloc[0] for kind in ("data_gap", "bad_file"))
    assert (gap.state, gap.fired_utc < gap.resolved_utc) == ("resolved", True)
    assert (bad.state, bad.resolved_utc) == ("firing", pandas.NaT)
    assert list(dstec.dataframe(broker.url, "file", satellite="JA3").outcome) == ["refused"]
    assert set(dstec.dataframe(broker.url, "alert", satellite="H2C").satellite) == {"H2C"}
    assert dstec.dataframe(broker.url, "alert", end=DAY - timedelta(2)).empty

    await export(tmp_path, broker.url)
    await export(tmp_path, tmp_path / "set", "copy")
    for kind, frame in (("file", files), ("alert", alerts)):
        assert_frame_equal(dstec.dataframe(tmp_path / "copy", kind), frame)
        assert_frame_equal(pandas.read_parquet(tmp_path / f"set/{kind}s"), frame)
    printed = await run(tmp_path, "export", "set", "--type", "alert")
    rows = {row["kind"]: row for row in csv.DictReader(io.StringIO(printed.stdout))}
    assert (rows["bad_file"]["resolved_utc"], rows["data_gap"]["resolved_utc"][-1]) == ("", "Z")


async def test_a_name_stays_text_in_a_spreadsheet(tmp_path, broker, drop, once):
    put(drop, "=1+" + name_of(DAY), FILLED)
    await once()
    printed = await run(tmp_path, "export", broker.url, "--type", "file")
    assert next(csv.DictReader(io.StringIO(printed.stdout)))["name"].startswith("'=1+CAS")


async def test_a_dataset_keeps_them_after_they_expire_and_completes_an_episode(
    tmp_path, broker, bus, publish
):
    await publish(WITH_A_GAP)
    await export(tmp_path, broker.url)
    await expire(bus)
    (fired,) = dstec.dataframe(broker.url, "alert").query("kind == 'data_gap'").fired_utc
    await publish(FILLED)
    assert dstec.dataframe(broker.url, "alert").query("kind == 'data_gap'").fired_utc.isna().all()
    await export(tmp_path, broker.url)
    await expire(bus)
    await export(tmp_path, broker.url)
    assert list(dstec.dataframe(tmp_path / "set", "file").records) == [15, 25]
    gaps = dstec.dataframe(tmp_path / "set", "alert").query("kind == 'data_gap'")
    assert (list(gaps.fired_utc), list(gaps.state)) == ([fired], ["resolved"])


async def test_an_alert_whose_resolution_was_missed_does_not_fire_for_ever(
    tmp_path, broker, bus, publish
):
    await publish(WITH_A_GAP)
    await export(tmp_path, broker.url)
    await publish(FILLED)
    await expire(bus)
    await export(tmp_path, broker.url)
    gaps = dstec.dataframe(tmp_path / "set", "alert").query("kind == 'data_gap'")
    assert list(gaps.state) == ["unknown"]


async def test_history_that_has_expired_or_was_never_kept_is_said_to_be_missing(
    tmp_path, broker, bus, drop, publish
):
    await publish(WITH_A_GAP, nats_retention="1s")

    async def gone():
        return not await bus.get(last_by_subj="dstec.file.>")

    await until(gone)
    await export(tmp_path, drop)
    for source, kind, sentence in (
        (broker.url, "file", "expired, for NRT H2C"),
        (broker.url, "alert", "alerts from before .* have expired"),
        (tmp_path / "set", "file", "no rows of its versions, for NRT H2C"),
        (tmp_path / "set", "alert", "has no alerts"),
    ):
        with pytest.warns(dstec.MissingDataWarning, match=sentence):
            dstec.dataframe(source, kind)
    with pytest.raises(dstec.DstecError, match="use the stream"):
        dstec.dataframe(drop, "file")
    with pytest.raises(ValueError, match="only by time, or satellite"):
        dstec.dataframe(broker.url, "alert", beacon="L152")


async def test_history_that_the_broker_has_lost_is_not_called_expired(broker, bus, publish):
    await publish(WITH_A_GAP)
    for subject in ("dstec.file.>", CHECKPOINTS + ">"):
        await bus.api("STREAM.PURGE.DSTEC", {"filter": subject})
        with pytest.warns(dstec.MissingDataWarning, match="has lost the file messages"):
            dstec.dataframe(broker.url, "file")


async def test_a_damaged_file_of_history_is_named_and_not_overwritten(tmp_path, broker, publish):
    await publish(WITH_A_GAP)
    await export(tmp_path, broker.url)
    path = put(tmp_path / "set/files", f"{DAY}.parquet", b"torn")
    result = await run(tmp_path, "export", broker.url, "--dataset", "set")
    assert (result.returncode, "delete it and export again" in result.stderr) == (1, True)
    assert path.read_bytes() == b"torn"
    result = await run(tmp_path, "export", "set", "--type", "file")
    assert (result.returncode, "it is damaged" in result.stderr) == (1, True)


async def test_a_follower_keeps_them(tmp_path, broker, bus, publish):
    await publish(WITH_A_GAP)
    dataset = Dataset(str(tmp_path / "set"))
    follower = DatasetFollower(Stream(bus, SiteTable()), Updater(dataset), Query())
    counters = ("dstec_dataset_errors_total", "dstec_dataset_days_written_total")
    assert list(map(follower.registry.get_sample_value, counters)) == [0, 0]
    task = asyncio.create_task(follower.run())
    try:
        await until(lambda: follower.why_not_ready() is None)
        await publish(FILLED)
        tables = {kind: dstec.dataframe(broker.url, kind) for kind in ("file", "alert")}
        for kind, frame in tables.items():
            await until(
                lambda it=kind, rows=frame: dstec.dataframe(tmp_path / "set", it).equals(rows)
            )
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


def test_an_alert_that_fires_again_is_another_episode_however_often_it_is_read():
    start = datetime(2025, 9, 22, tzinfo=UTC)
    rows = [
        alert_row(Alert("storm", "all", state, "warning", start, None, "", start + timedelta(day)))
        for day, state in ((1, "firing"), (2, "resolved"), (2, "firing"), (3, "resolved"))
    ]
    episodes = merged_episodes(rows)
    assert [(it["resolved_utc"] - it["fired_utc"]) / 86_400e6 for it in episodes] == [1, 1]
    reworded = [each | {"summary": "With the present figures."} for each in rows]
    for again in (rows, rows[1:], rows[:1], episodes, reworded):
        assert merged_episodes(episodes + again) == episodes

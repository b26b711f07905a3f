"""Tables from files and from the stream, against the records that a subscriber gets."""

import asyncio
import subprocess
import sys
from datetime import UTC, date, datetime

import pytest
from pandas.testing import assert_frame_equal

import dstec
from dstec.extras.tables import stream_days
from tests.support.command import environment
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    ROWS,
    hours,
    name_of,
    packed,
    put,
    text_of,
    today,
    with_value,
)
from tests.support.passes import pass_at, passes
from tests.support.release import released_python
from tests.support.waiting import until

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ANGLES = ("elevation", "azimuth", "ipp_lat", "ipp_lon")


def as_rows(records):
    return [
        (
            *(each.time_utc, each.epoch_gpst, each.arc, each.revision, each.product),
            *(each.satellite, each.prn, each.sat_id, each.stec, each.dstec),
            *(getattr(each, angle) for angle in ANGLES),
            each.reference.epoch_gpst,
            *(getattr(each.reference, angle) for angle in ANGLES),
            *(" ".join(each.flags), each.simulated),
        )
        for each in records
    ]


def rows_in(frame):
    return list(frame.loc[:, :"simulated"].itertuples(index=False, name=None))


def folded_rows(url):
    fold = dstec.Fold()
    for message in dstec.subscribe(url, follow=False, types=["record", "retraction"]):
        fold.apply(message)
    return as_rows(fold.records())


@pytest.fixture
def arcs_read_by_record(monkeypatch):
    seen, original = [], stream_days.from_records
    monkeypatch.setattr(
        stream_days,
        "from_records",
        lambda records: seen.append(records[0].prn) or original(records),
    )
    return seen


def test_a_file_gives_its_records_with_their_site_and_proper_types(tmp_path):
    path = put(tmp_path, EXAMPLE_NAME, packed(EXAMPLE))
    frame = dstec.dataframe(path)
    assert rows_in(frame) == as_rows(dstec.read(path))
    assert list(frame.columns[-9:]) == [
        "simulated",
        "site_name",
        "site_lat_deg",
        "site_lon_deg",
        "site",
        "irregularity_tecu_per_min",
        "local_time_h",
        "magnetic_lat_deg",
        "producer",
    ]
    assert set(frame.site) == set(frame.site_name) == {"Terre Adelie"}
    types = frame.dtypes.astype(str)[["time_utc", "epoch_gpst", "sat_id", "stec_tecu", "simulated"]]
    assert list(types) == ["datetime64[us, UTC]", "datetime64[us]", "int64", "float64", "bool"]
    frame.loc[0, ["stec_tecu", "time_utc", "prn"]] = frame.loc[1, ["stec_tecu", "time_utc", "prn"]]
    assert frame.time_utc[0] == frame.time_utc[1]
    assert dstec.dataframe(path, satellite="JA3").dtypes.equals(frame.dtypes)


def test_a_files_arcs_come_with_site_and_statistics(tmp_path):
    (arc,) = dstec.dataframe(put(tmp_path, EXAMPLE_NAME, EXAMPLE), type="arc").to_dict("records")
    assert (arc["site"], arc["count"], arc["dstec_min_tecu"]) == ("Terre Adelie", 37, -18.44)
    assert arc["roti_tecu_per_min"] == pytest.approx(2.45, abs=0.01)
    assert 0 < arc["irregularity_tecu_per_min"] < arc["roti_tecu_per_min"]


def test_a_file_with_no_rows_gives_empty_tables(tmp_path):
    path = put(tmp_path, EXAMPLE_NAME, packed(text_of([])))
    assert [dstec.dataframe(path, kind).shape[0] for kind in ("record", "arc")] == [0, 0]


def test_utc_follows_a_leap_second_within_an_arc(tmp_path):
    day = date(2017, 1, 1)
    path = put(tmp_path, name_of(day), passes(0, day=day))
    steps = dstec.dataframe(path).time_utc.diff().dt.total_seconds()
    assert list(steps[1:]) == [10, 9, 10, 10]


@pytest.mark.parametrize(
    ("filters", "count"),
    [
        ({}, 37 + 10),
        ({"product": "fin"}, 10),
        ({"beacon": ["L152", "L199"]}, 37),
        ({"site": "terre-adélie"}, 37),
        ({"end": "2025-09-22"}, 47),
        ({"end": date(2025, 9, 21)}, 0),
        ({"start": "2025-09-22T00:17", "end": datetime(2025, 9, 22, 0, 18, tzinfo=UTC)}, 12),
    ],
)
def test_folders_and_lists_take_the_filters(tmp_path, filters, count):
    put(tmp_path, f"a/2025/{EXAMPLE_NAME}", EXAMPLE)
    final = put(tmp_path, EXAMPLE_NAME.replace("NRT", "FIN"), passes(100, 200))
    assert len(dstec.dataframe([tmp_path / "a", str(final)], **filters)) == count


def test_what_is_wrong_with_a_source_is_said(tmp_path):
    path = put(tmp_path, EXAMPLE_NAME, packed(EXAMPLE))
    with pytest.warns(UserWarning, match="no site named 'Tere Adelie'; did you mean 'Terre"):
        assert dstec.dataframe(path, site="Tere Adelie").empty
    put(tmp_path, EXAMPLE_NAME, packed(EXAMPLE)[:-4])
    with pytest.warns(UserWarning, match="unfinished") as given:
        dstec.dataframe(path)
    assert dstec.MissingDataWarning in {each.category for each in given}
    with pytest.raises(dstec.FileRefusedError, match="absent"):
        dstec.dataframe(tmp_path / "absent")
    with pytest.raises(dstec.DstecError, match="no mixture"):
        dstec.dataframe([path, "nats://127.0.0.1:1"])
    for arguments in (
        {"type": "arcs"},
        {"start": "soon"},
        {"start": "2025-01-02", "end": "2025-01-01"},
    ):
        with pytest.raises(ValueError, match=r"must be|neither|not after"):
            dstec.dataframe(path, **arguments)


def test_a_missing_pandas_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(dstec.DstecError, match=r"doris-dstec\[pandas\]"):
        dstec.dataframe(tmp_path)


async def test_the_stream_gives_the_same_tables_as_its_files(
    broker, drop, once, arcs_read_by_record
):
    put(drop, name_of(OLD_DAY), hours(1))
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    for kind in ("record", "arc"):
        assert_frame_equal(dstec.dataframe(broker.url, kind), dstec.dataframe(drop, kind))
    assert set(arcs_read_by_record) <= {"L152"}


async def test_revisions_and_differing_references_come_as_their_records_have_them(
    broker, drop, once, arcs_read_by_record
):
    slightly, plainly = pass_at(30, prn="L102"), pass_at(40, prn="L103")
    slightly[2], plainly[2] = (
        with_value(slightly[2], 9, "40.01"),
        with_value(plainly[2], 9, "41.00"),
    )
    for rows in (
        [*pass_at(10), *pass_at(20), *pass_at(50, rows=3)],
        [*pass_at(10, offset=1), *slightly, *plainly, *pass_at(50)],
    ):
        put(drop, EXAMPLE_NAME, text_of(rows))
        await once()
    frame = dstec.dataframe(broker.url)
    assert rows_in(frame) == folded_rows(broker.url)
    assert (len(frame), set(frame.reference_elevation_deg)) == (20, {40, 40.01, 41})
    assert sorted(arcs_read_by_record) == ["L102", "L103"]


async def test_an_open_arc_is_exported_with_its_site(broker, drop, start):
    day = today(1)  # Its day is not over, so its last arc stays open.
    put(drop, name_of(day), packed(text_of(ROWS).replace("2025/09/22", f"{day:%Y/%m/%d}")))
    daemon = start("--drop", drop, "--nats", broker.url)
    await until(lambda: daemon.events("file_taken"))
    assert dstec.dataframe(broker.url, "arc").empty
    assert (
        rows_in(dstec.dataframe(broker.url, site="Terre Adelie")) == folded_rows(broker.url) != []
    )


async def test_expired_data_is_told_where_the_query_lacks_it(broker, bus, drop, once):
    put(drop, EXAMPLE_NAME, text_of([*pass_at(10), *pass_at(300, rows=3, prn="L102")]))
    await once(nats_retention="1s")

    async def gone():
        return not await bus.get(last_by_subj="dstec.file.>")

    await until(gone)
    put(drop, EXAMPLE_NAME, text_of([*pass_at(10), *pass_at(300, prn="L102"), *pass_at(600)]))
    await once()
    cure = "expired, for NRT H2C 2025-09-22: `dstec backfill --from 2025-09-22 --to 2025-09-22`"
    with pytest.warns(dstec.MissingDataWarning, match=cure):
        assert rows_in(dstec.dataframe(broker.url)) == folded_rows(broker.url)
    with pytest.warns(dstec.MissingDataWarning, match=cure):
        assert len(dstec.dataframe(broker.url, "arc")) == 2
    with pytest.warns(dstec.MissingDataWarning, match=cure):
        assert len(dstec.dataframe(broker.url, beacon="L102")) == 2
    assert len(dstec.dataframe(broker.url, "arc", beacon="L102")) == 1
    assert len(dstec.dataframe(broker.url, start="2025-09-22T08:00")) == 5
    assert dstec.dataframe(broker.url, start="2025-09-23").empty


async def test_a_day_is_read_as_of_its_last_whole_version(broker, bus, drop, once):
    put(drop, EXAMPLE_NAME, passes(10, 20))
    await once()
    before = [dstec.dataframe(broker.url, kind) for kind in ("record", "arc")]
    record = await bus.get(last_by_subj="dstec.record.>")
    checkpoint = await bus.get(last_by_subj="dstec.state.checkpoint.>")
    revised = record.payload.replace(b'"revision":1', b'"revision":2')
    for subject, payload in ((record.subject, revised), (checkpoint.subject, checkpoint.payload)):
        await bus.request(subject.replace("dstec", "dstec-in"), payload)
    for kind, frame in zip(("record", "arc"), before, strict=True):
        assert_frame_equal(dstec.dataframe(broker.url, kind), frame)


@pytest.mark.slow
async def test_what_release_1_published_exports_with_its_columns_first(
    tmp_path, broker, drop, arcs_read_by_record
):
    put(drop, name_of(OLD_DAY), hours(2))
    released = [*released_python(tmp_path / "old"), "-m", "dstec"]

    async def run(*command):
        flags = [*command, "--nats", broker.url]
        return await asyncio.to_thread(
            subprocess.check_output, flags, env=environment(tmp_path), text=True
        )

    await run(*released, "run", "--once", "--drop", drop)
    for kind in ("record", "arc"):
        old = (await run(*released, "export", "--type", kind)).splitlines()
        new = (await run(sys.executable, "-m", "dstec", "export", "--type", kind)).splitlines()
        assert [line[: len(was) + 1] for was, line in zip(old, new, strict=True)] == [
            was + "," for was in old
        ]
    assert rows_in(dstec.dataframe(broker.url)) == folded_rows(broker.url)
    assert arcs_read_by_record == []


@pytest.mark.parametrize("name", ["site", "beacon", "satellite", "product"])
def test_an_empty_list_selects_nothing(tmp_path, name):
    put(tmp_path, EXAMPLE_NAME, passes(10))
    assert len(dstec.dataframe(tmp_path, **{name: None})) == 5
    assert dstec.dataframe(tmp_path, **{name: []}).empty


async def test_a_subscription_to_an_empty_list_gets_nothing(broker, drop, once):
    put(drop, EXAMPLE_NAME, passes(10))
    await once()
    assert [each async for each in dstec.subscribe(broker.url, satellite=[], follow=False)] == []

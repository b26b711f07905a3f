import json
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner

import dstec
from dstec.cli import main
from dstec.extras.tables.geojson import Area, split_at_date_line
from tests.support.command import dstec as command
from tests.support.files import OLD_DAY, ROWS, hours, name_of, put, with_value
from tests.support.servers import require


@pytest.mark.parametrize(
    ("track", "lines"),
    [
        ([(1, 2)], [[(1, 2), (1, 2)]]),
        ([(-1, 0), (1, 2)], [[(-1, 0), (1, 2)]]),
        ([(179, 0), (-177, 4)], [[(179, 0), (180, 1)], [(-180, 1), (-177, 4)]]),
        ([(180, 0), (-180, 4)], [[(180, 0), (180, 0)], [(-180, 0), (-180, 4)]]),
        (
            [(-179, 0), (179, 2), (-179, 4)],
            [[(-179, 0), (-180, 1)], [(180, 1), (179, 2), (180, 3)], [(-180, 3), (-179, 4)]],
        ),
    ],
)
def test_a_track_is_split_where_it_crosses_the_date_line(track, lines):
    found = split_at_date_line(np.array(track, float))
    assert [list(map(tuple, each)) for each in found] == lines


@pytest.mark.parametrize(
    ("bbox", "meets"),
    [
        ("-180,-90,180,90", True),
        ("-175.1,4.9,-174.9,5.1", True),  # Between its two points.
        ("-172,0,-171,1", False),  # In its bounding box alone.
        ("170,-5,-179,5", True),
        ("170,-5,181,5", True),
        ("170,5,-179,9", False),
        ("-169,-90,179,90", False),
    ],
)
def test_an_area_meets_a_line_that_passes_through_it(bbox, meets):
    assert Area.parse(bbox).meets(np.array([(-180.0, 0), (-170, 10)])) == meets


async def test_the_server_and_export_give_the_same_and_gdal_reads_it(
    served, drop, put_day, tmp_path
):
    put(drop, name_of(OLD_DAY), hours(1))
    lons = [(179.05 + step / 10 + 180) % 360 - 180 for step in range(len(ROWS))]
    crossing = [with_value(row, 8, f"{lon:.2f}") for row, lon in zip(ROWS, lons, strict=True)]
    put_day(22, rows=crossing), put_day(22, product="FIN", rows=crossing)
    client = await served(drop)
    everything = await client.get("/arcs.geojson")
    assert everything.headers["Content-Type"] == "application/geo+json"
    *others, last = everything.json["features"]
    arcs = dstec.dataframe(drop, "arc", product="best")
    assert [each["id"] for each in (*others, last)] == list(arcs.arc)
    assert list(last["properties"]) == list(arcs.columns)
    records = dstec.dataframe(drop, product="NRT").query(f"arc == '{others[0]['id']}'")
    track = records[["ipp_lon_deg", "ipp_lat_deg"]].to_numpy().tolist()
    assert others[0]["geometry"]["coordinates"] == [track]

    bbox = "179.5,-90,-179.5,90"
    part = await client.get("/arcs.geojson", start="2025-09-22", end="2025-09-22", bbox=bbox)
    assert (part.json["features"], part.json["missing"]) == ([last], [])
    flags = ("--from", "2025-09-22", "--to", "2025-09-22", "--bbox", bbox, "-o", "arcs.geojson")
    assert (await command(tmp_path, "export", drop, *flags)).returncode == 0
    assert (tmp_path / "arcs.geojson").read_bytes() == part.body
    assert (await client.get("/arcs.geojson", bbox="0,89,1,90")).json["features"] == []
    assert (await client.get("/arcs.geojson", satellite="JA3,CS2")).json["features"] == []
    for bad in ({"bbox": "1,2,3"}, {"bbox": "0,9,1,nan"}, {"start": "soon"}, {"box": "1"}):
        assert (await client.get("/arcs.geojson", **bad)).status == 400

    def ogrinfo(*options):
        arguments = [require("ogrinfo"), "-ro", "-al", *options, put(tmp_path, "all.json", body)]
        result = subprocess.run(arguments, capture_output=True, text=True, check=True)
        assert not result.stderr
        return result.stdout

    body = everything.body
    shown = ogrinfo("-geom=SUMMARY")
    assert f"Geometry: Multi Line String\nFeature Count: {len(arcs)}" in shown
    assert "start_utc: DateTime" in shown
    assert "MULTILINESTRING : 2 geometries" in shown
    body, lat = part.body, last["geometry"]["coordinates"][0][-1][1]
    # A line that was not split would run through every other longitude.
    assert "Feature Count: 0" in ogrinfo("-spat", "-170", str(lat - 9), "170", str(lat + 9))


async def test_export_says_in_the_file_what_it_lacks(drop, put_day, tmp_path):
    put_day(22), put_day(23).write_text("<html>")
    result = await command(tmp_path, "export", drop, "--format", "geojson")
    collection = json.loads(result.stdout)
    assert (result.returncode, len(collection["features"])) == (1, 1)
    assert collection["missing"] == ["the file is refused, for NRT H2C 2025-09-23"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--bbox", "0,0,1,1"], "needs --format geojson"),
        (["--format", "geojson", "--bbox", "0,0"], "WEST,SOUTH,EAST,NORTH"),
        (["--format", "geojson", "--type", "record"], "holds arcs"),
    ],
)
def test_export_refuses_flags_that_do_not_fit(flags, cause):
    result = CliRunner().invoke(main, ["export", *flags])
    assert (result.exit_code, cause in result.output) == (2, True)

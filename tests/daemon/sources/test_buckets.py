"""S3, as moto serves it on loopback."""

import socket

import boto3
import pytest
from moto.server import ThreadedMotoServer

from dstec.config import RemoteSettings
from dstec.extras.doctor.examine import examine
from dstec.formats.parsing.names import day_folder
from tests.support.archive import remote_source
from tests.support.files import example_on, name_of, today

DAYS = [today(-age) for age in (9, 8)]


@pytest.fixture(scope="module")
def port():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    port = server.get_host_and_port()[1]
    keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        s3 = boto3.client("s3", "us-east-1", endpoint_url=f"http://127.0.0.1:{port}", **keys)
    s3.create_bucket(Bucket="doris", ACL="public-read")
    for top in ("", "a b&c/dstec/"):
        for day in DAYS:
            folder = f"{top}{day_folder(day)}/"
            objects = {folder + name_of(day, each): example_on(day) for each in ("H2C", "JA3")}
            objects |= {folder: b"", **{f"{folder}A{number}.txt": b"" for number in range(3)}}
            for key, body in objects.items():
                s3.put_object(Bucket="doris", Key=key, Body=body, ACL="public-read")
    yield port
    server.stop()


@pytest.fixture(autouse=True)
def _on_loopback(monkeypatch):
    resolve = socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda _, *it, **how: resolve("127.0.0.1", *it, **how)
    )
    monkeypatch.setenv("no_proxy", "*")


@pytest.mark.parametrize("top", ["", "/a%20b&c/dstec"])
@pytest.mark.parametrize("bucket", ["127.0.0.1:{}/doris", "doris.localhost:{}"])
async def test_a_bucket_is_listed_by_prefix_in_pages(port, monkeypatch, bucket, top):
    url = f"http://{bucket.format(port)}{top}"
    found = await examine(url, RemoteSettings())
    assert (found.usable, found.listing, found.newest_day) == (True, "S3 XML", DAYS[-1])
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    source, offered = remote_source(url, nrt_days=10)
    await source.run_once()
    names = {name_of(day, each) for day in DAYS for each in ("H2C", "JA3")}
    assert ({version.file for version in offered}, source.health.last_error) == (names, None)


async def test_a_bucket_that_is_not_there_is_no_empty_archive(port):
    found = await examine(f"http://127.0.0.1:{port}/absent", RemoteSettings())
    assert "no such bucket" in found.problems[0]

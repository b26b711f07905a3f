"""The data folders, dataset and derived folder that a release stored open whole. See freeze.py."""

import tarfile

import pytest

import dstec as package
from tests.releases.freeze import FILES
from tests.releases.test_frozen import FROZEN
from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.command import dstec
from tests.support.files import put
from tests.support.servers import Broker


@pytest.fixture(params=sorted(path.parent.name for path in FROZEN.glob("*/stored.tar.gz")))
def folder(request, tmp_path):
    with tarfile.open(FROZEN / request.param / "stored.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


async def messages_in(store):
    with Broker(store) as broker:
        return await stored(broker.url)


async def test_its_stream_and_dataset_are_carried_on_with_no_row_again(folder, drop):
    before = await messages_in(folder / "dstec-data")
    assert folded(before) == rows_of(*FILES.values())
    assert len(package.dataframe(folder / "dataset")) == 74
    for path, data in FILES.items():
        put(drop, path, data)
    for command in (("run", "--once"), ("export", "--dataset", "dataset")):
        result = await dstec(folder, *command)
        assert result.returncode == 0, result.stderr
    after = await messages_in(folder / "dstec-data")
    assert (of_type(after, "record"), breaches(after)) == (of_type(before, "record"), {})
    sizes = [len(package.dataframe(folder / "dataset", kind)) for kind in ("record", "arc")]
    assert sizes == [74, 2]


async def test_its_derived_folder_and_stream_are_carried_on_with_no_row_again(folder):
    (day,) = folder.glob("derived/*/*/DRV0*.gz")
    before = await messages_in(folder / "derived-data")
    assert folded(before) == rows_of(day.read_bytes()) != set()
    own = {"embedded_data_dir": "derived-data", "nats_simulated": "true"}
    result = await dstec(folder, "run", "--once", "--drop", "derived", **own)
    assert result.returncode == 0, result.stderr
    after = await messages_in(folder / "derived-data")
    assert of_type(after, "record") == of_type(before, "record")
    assert len(package.dataframe(folder / "derived")) == len(folded(before))

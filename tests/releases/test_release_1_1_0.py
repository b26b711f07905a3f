"""What release 1.1.0 stored, before there was a `cut_off` flag."""

import json
import shutil

import msgspec
import pytest

import dstec as package
from dstec.messages import decode
from tests.releases.test_frozen import FROZEN, includes, restore
from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.command import dstec, json_lines
from tests.support.files import EXAMPLE, EXAMPLE_NAME, put

HERE = FROZEN / "1.1.0"
RESET = HERE / "CAS0OPSNRT_20252660000_DRs_H2C_ION.DSTEC"
STREAM = json_lines((HERE / "stream.jsonl").read_text())
PUBLIC = [each["payload"] for each in STREAM if ".state." not in each["subject"]]


@pytest.fixture
def dataset(tmp_path):
    return shutil.copytree(HERE / "dataset", tmp_path / "dataset")


def test_each_message_is_read_and_written_back_whole():
    assert len(of_type(PUBLIC, "record")) == 74
    for message in PUBLIC:
        again = json.loads(msgspec.json.encode(decode(json.dumps(message).encode())))
        assert includes(again, message)


async def test_its_stream_is_carried_on_with_nothing_published_again(broker, bus, drop, once):
    await restore(bus, STREAM)
    put(drop, EXAMPLE_NAME, EXAMPLE)
    put(drop, RESET.name, RESET.read_text() + "\n")  # New bytes, so its arcs are compared.
    await once()
    messages = await stored(broker.url)
    assert not [each for each in messages[len(PUBLIC) :] if "arc" in each]
    assert (folded(messages), breaches(messages)) == (rows_of(EXAMPLE, RESET.read_text()), {})


def test_its_dataset_opens_whole_and_no_wrong_value_passes_as_good(dataset):
    records = package.dataframe(dataset)
    wrong = records.dstec_tecu.abs() > 1000
    assert (len(records), wrong.sum(), len(package.dataframe(dataset, type="arc"))) == (74, 12, 2)
    assert list(records["flags"].str.contains("cut_off")) == list(wrong)


async def test_its_dataset_takes_a_later_day(tmp_path, drop, dataset):
    later = EXAMPLE.replace("2025/09/22", "2025/09/24")
    put(drop, EXAMPLE_NAME.replace("265", "267"), later)
    assert (await dstec(tmp_path, "export", drop, "--dataset", dataset)).returncode == 0
    assert len(package.dataframe(dataset)) == 3 * 37

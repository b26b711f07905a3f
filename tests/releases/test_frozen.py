"""The names and the stored data in tests/frozen still work. Its README says what they are."""

import json
import subprocess

import jsonschema
import msgspec
import pytest

from dstec.messages import TYPES, decode
from dstec.schema import asyncapi
from tests.releases.surface import surface
from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.command import dstec, json_lines
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, ROOT, hours, name_of, put
from tests.support.servers import absent, require

FROZEN = ROOT / "tests/frozen"
STREAM = json_lines((FROZEN / "format-1.jsonl").read_text())
PUBLIC = [each["payload"] for each in STREAM if ".state." not in each["subject"]]
SAMPLES = PUBLIC + json_lines((FROZEN / "later-types.jsonl").read_text())


def includes(new, old):
    if isinstance(old, dict):
        return all(key in new and includes(new[key], value) for key, value in old.items())
    return new == old


async def restore(bus, stream):
    for each in stream:
        subject = each["subject"].replace("dstec.", "dstec-in.", 1)
        await bus.request(subject, json.dumps(each["payload"]).encode())


def test_no_public_name_has_gone_and_each_new_one_is_deliberate():
    lists = FROZEN.glob("surface*.txt")
    assert surface() == {name for each in lists for name in each.read_text().splitlines()}


def test_a_sample_of_each_message_is_read_and_written_back_whole():
    assert {message["type"] for message in SAMPLES} == set(TYPES)
    for message in SAMPLES:
        assert includes(
            json.loads(msgspec.json.encode(decode(json.dumps(message).encode()))), message
        )


async def test_a_stream_of_format_1_is_taken_up_where_it_stopped(tmp_path, broker, bus, drop, once):
    await restore(bus, STREAM)
    assert "bad_file" in (await dstec(tmp_path, "status", "--nats", broker.url)).stdout
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    messages = await stored(broker.url)
    added = messages[len(PUBLIC) :]
    assert [each["revision"] for each in of_type(added, "record")] == [1] * 7
    assert (folded(messages), breaches(messages)) == (rows_of(EXAMPLE), {})
    assert not [each for each in of_type(added, "alert") if each["state"] == "firing"]


async def test_a_checkpoint_of_a_later_format_is_left_alone(broker, bus, drop, once):
    (checkpoint,) = [
        each for each in STREAM if each["subject"].endswith("checkpoint.NRT.H2C.2025265")
    ]
    await restore(bus, [checkpoint | {"payload": checkpoint["payload"] | {"format": 2}}])
    put(drop, EXAMPLE_NAME, EXAMPLE)
    assert "upgrade doris-dstec" in (await once(expect=1)).stderr
    assert not await stored(broker.url)


async def test_frozen_and_fresh_messages_fit_the_json_schema(tmp_path, broker, drop, once):
    schema = json.loads((await dstec(tmp_path, "schema")).stdout)
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    put(drop, name_of(OLD_DAY), hours(2, without=[(0.2, 1.8)]))
    await once()
    for message in SAMPLES + await stored(broker.url):
        validator.validate(message)
    with pytest.raises(jsonschema.ValidationError):
        validator.validate(of_type(PUBLIC, "record")[0] | {"dstec": "0.0"})
    assert schema["$defs"]["Record"]["properties"]["dstec"]["x-unit"] == "TECU"


async def test_the_asyncapi_parser_takes_the_document(tmp_path):
    if not (ROOT / ".ci/node_modules/@asyncapi/parser").is_dir():
        absent("@asyncapi/parser")
    command = [require("node"), ROOT / ".ci/check-asyncapi.cjs"]
    document = (await dstec(tmp_path, "schema", "--format", "asyncapi")).stdout
    good = subprocess.run(command, input=document, capture_output=True, text=True)
    assert (good.stderr, good.stdout) == ("", f"{len(TYPES)} channels\n")
    broken = json.dumps(asyncapi() | {"channels": {}})
    assert subprocess.run(command, input=broken, capture_output=True, text=True).returncode == 1

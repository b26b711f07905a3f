"""The types of message since release 1.1.0. Add a sample of each to later-types.jsonl."""

import json
import subprocess

import jsonschema
import msgspec

from dstec.messages import TYPES, decode
from dstec.schema import asyncapi, json_schema
from tests.frozen.test_compatibility import HERE, PUBLIC, includes
from tests.support.command import dstec, json_lines
from tests.support.files import ROOT
from tests.support.servers import absent, require

SAMPLES = PUBLIC + json_lines((HERE / "later-types.jsonl").read_text())


def test_a_sample_of_every_type_fits_the_schema_and_is_written_back_whole():
    assert {message["type"] for message in SAMPLES} == set(TYPES)
    validator = jsonschema.Draft202012Validator(json_schema())
    for message in SAMPLES:
        validator.validate(message)
        written = msgspec.json.encode(decode(json.dumps(message).encode()))
        assert includes(json.loads(written), message)


async def test_the_asyncapi_parser_finds_a_channel_for_every_type(tmp_path):
    if not (ROOT / ".ci/node_modules/@asyncapi/parser").is_dir():
        absent("@asyncapi/parser")
    command = [require("node"), ROOT / ".ci/check-asyncapi.cjs"]
    document = (await dstec(tmp_path, "schema", "--format", "asyncapi")).stdout
    good = subprocess.run(command, input=document, capture_output=True, text=True)
    assert (good.stderr, good.stdout) == ("", f"{len(TYPES)} channels\n")
    broken = json.dumps(asyncapi() | {"channels": {}})
    assert subprocess.run(command, input=broken, capture_output=True, text=True).returncode == 1

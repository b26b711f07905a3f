import json
import subprocess
import sys

import pytest

import dstec as package
from tests.support.audit import stored
from tests.support.command import DSTEC, dstec, json_lines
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
)


async def test_read_prints_the_records_that_the_daemon_publishes(tmp_path, broker, drop, once):
    path = put(drop, EXAMPLE_NAME, packed(EXAMPLE))
    await once()
    result = await dstec(tmp_path, "read", path)
    assert (result.returncode, result.stderr) == (0, "")
    assert json_lines(result.stdout) == await stored(broker.url, "record")


@pytest.mark.parametrize(
    ("name", "data", "code", "records", "words"),
    [
        (EXAMPLE_NAME, text_of([*ROWS, "1 \x1b[2J"]), 0, 37, "line 44: row rejected"),
        (EXAMPLE_NAME, packed(EXAMPLE)[:-4], 1, 37, "unfinished"),
        (EXAMPLE_NAME, "<html>", 1, 0, "an HTML page"),
        ("data.txt", EXAMPLE, 1, 0, "its name must give the product"),
    ],
)
async def test_read_names_the_file_and_what_is_wrong(tmp_path, name, data, code, records, words):
    result = await dstec(tmp_path, "read", put(tmp_path, name, data).name)
    assert (result.returncode, len(json_lines(result.stdout))) == (code, records)
    assert result.stderr.startswith(f"dstec: {name}: ")
    assert words in result.stderr


async def test_check_reports_every_file_and_fails_for_a_bad_one(tmp_path):
    good = put(tmp_path, EXAMPLE_NAME, EXAMPLE)
    alone = await dstec(tmp_path, "check", good)
    assert (alone.returncode, "37 records in 1 arc" in alone.stdout) == (0, True)
    result = await dstec(tmp_path, "check", "--json", "absent.gz", good)
    absent, example = json.loads(result.stdout)
    assert (result.returncode, absent["outcome"], example["records"]) == (1, "refused", 37)
    assert example["flags"] == {"dstec_mismatch": 1, "reference_mismatch": 1}


def test_a_closed_pipe_is_no_error(tmp_path):
    command = [*DSTEC, "read", put(tmp_path, name_of(OLD_DAY), hours(3))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.parametrize("arguments", [["--help"], ["read", EXAMPLE_NAME], ["check", EXAMPLE_NAME]])
def test_light_commands_load_no_heavy_library(tmp_path, arguments):
    put(tmp_path, EXAMPLE_NAME, EXAMPLE)
    command = [sys.executable, "-X", "importtime", "-m", "dstec", *arguments]
    imports = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stderr
    loaded = {line.split("|")[-1].strip() for line in imports.splitlines()}
    heavy = {"pandas", "pyarrow", "matplotlib", *["aiohttp", "nats"] * (arguments != ["--help"])}
    assert loaded & {"msgspec", *heavy} == {"msgspec"}


def test_the_read_function_warns_of_losses_and_takes_a_name(tmp_path):
    path = put(tmp_path, "renamed", text_of([*ROWS, "1 2"]))
    with pytest.warns(UserWarning, match="line 44"):
        assert len(package.read(path, name=EXAMPLE_NAME)) == 37
    with pytest.raises(package.FileRefusedError, match="renamed"):
        package.read(path)


async def test_a_file_with_no_rows_fails_the_check(tmp_path):
    result = await dstec(tmp_path, "check", put(tmp_path, EXAMPLE_NAME, packed(text_of([]))))
    assert (result.returncode, "it has no rows" in result.stdout) == (1, True)


async def test_read_and_check_take_folders_and_go_on_past_a_bad_file(tmp_path):
    put(tmp_path, f"all/2025/265/{EXAMPLE_NAME}", EXAMPLE)
    put(tmp_path, f"all/copies/{EXAMPLE_NAME}", text_of(ROWS[:5]))
    put(tmp_path, f"all/{name_of(OLD_DAY)}", "<html>")
    put(tmp_path, "all/README.txt", "not a product")
    result = await dstec(tmp_path, "read", "all")
    assert (result.returncode, len(json_lines(result.stdout))) == (1, 37)
    assert "newest of 2 versions" in result.stderr
    reports = json.loads((await dstec(tmp_path, "check", "--json", "all")).stdout)
    assert [each.get("records") for each in reports] == [None, 37, 5]


def test_a_folder_with_no_product_is_an_error(tmp_path):
    with pytest.raises(package.DstecError, match="holds no file named like"):
        package.read(tmp_path)

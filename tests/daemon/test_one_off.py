"""A command that writes says which broker it used, and every command reads DSTEC_CONFIG."""

import json

import pytest
from click.testing import CliRunner

from dstec.cli import main
from tests.support.command import dstec
from tests.support.files import EXAMPLE, EXAMPLE_NAME, put
from tests.support.maps import constant, ionex
from tests.support.servers import Broker

DAYS = ("--from", "2025-09-22", "--to", "2025-09-22")


async def test_each_writer_names_the_broker_of_its_settings_without_the_password(tmp_path, drop):
    file = put(drop, EXAMPLE_NAME, EXAMPLE)
    with Broker(tmp_path / "broker", "authorization { user: a, password: s3cr3t }") as broker:
        url = broker.url.replace("//", "//a:s3cr3t@")
        config = put(tmp_path, "c.toml", f'nats.url = "{url}"')
        for arguments in (
            ("run", "--once"),
            ("backfill", "--remote", drop, *DAYS),
            ("republish", file),
            ("silence", "data_gap", "--for", "1h", "--why", "a test"),
        ):
            done = await dstec(tmp_path, *arguments, config=config)
            assert (done.returncode, "s3cr3t" in done.stderr) == (0, False), done.stderr
            (line,) = [each for each in done.stderr.splitlines() if "the broker at" in each]
            assert f"127.0.0.1:{broker.port}" in line


async def test_a_broker_that_the_command_started_is_called_so(tmp_path, drop):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    said = f"this command started itself, as none is named, on {tmp_path / 'dstec-data'}"
    assert said in (await dstec(tmp_path, "backfill", "--remote", drop, *DAYS)).stderr
    events = map(json.loads, (await dstec(tmp_path, "run", "--once")).stderr.splitlines())
    assert [said in each["broker"] for each in events if each["event"] == "broker_used"] == [True]


ARGUMENTS = {
    "backfill": "--remote drop --from 2025-09-22 --to 2025-09-22",
    "republish": "FILE",
    "replay": "FILE",
    "read": "FILE --site Toulouse",
    "export": "FILE",
    "compare": "FILE",
    "score": "--gim map.inx",
    "combine": "--gim map.inx --day 2024-12-14 --output out",
    "derive": "--remote drop --from 2025-09-22 --to 2025-09-22 --orbit FILE --output out",
    "doctor": "--remote drop",
}
WITH_SETTINGS = [
    name for name, it in main.commands.items() if any("--config" in each.opts for each in it.params)
]


@pytest.mark.parametrize("command", WITH_SETTINGS)
def test_each_command_with_settings_reads_the_file_that_the_variable_names(
    tmp_path, drop, monkeypatch, command
):
    monkeypatch.chdir(tmp_path)
    file = put(drop, EXAMPLE_NAME, EXAMPLE)
    put(tmp_path, "map.inx", ionex(constant(10)))
    arguments = ARGUMENTS.get(command, "").replace("FILE", str(file)).split()
    done = CliRunner().invoke(main, [command, *arguments], env={"DSTEC_CONFIG": "absent.toml"})
    assert (done.exit_code, "absent.toml" in done.output) == (2, True), done.output[:500]

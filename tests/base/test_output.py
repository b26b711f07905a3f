import gzip
import io
import os
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow.parquet
import pytest
from click.testing import CliRunner

from dstec.base.output import write_file, writing
from dstec.cli import main
from dstec.errors import DstecError
from tests.support.command import DSTEC, environment
from tests.support.files import OLD_DAY, name_of, put
from tests.support.maps import day_text, displaced, ionex
from tests.support.waiting import until

SCORED = ["day", "--gim", "maps"]
COMMANDS = {
    "out.csv": (["export", "day", "-o"], lambda data: data.startswith(b"time_utc,")),
    "out.parquet": (
        ["export", "day", "-o"],
        lambda data: pyarrow.parquet.read_metadata(io.BytesIO(data)).num_rows,
    ),
    "out.png": (["score", *SCORED, "--plot"], lambda data: data.endswith(b"IEND\xaeB`\x82")),
    "out.csv.gz": (["score", *SCORED, "--residuals"], lambda data: b"," in gzip.decompress(data)),
    "out.inx": (["combine", *SCORED, "-o"], lambda data: data.rstrip().endswith(b"END OF FILE")),
}


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    put(tmp_path / "day", name_of(OLD_DAY), day_text(hours=3))
    put(tmp_path / "maps", f"aaag{OLD_DAY:%j}0.24i", ionex(displaced(3), range(5), OLD_DAY))


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_writes_through_a_link_to_a_pipe(inputs, name):
    arguments, is_whole = COMMANDS[name]
    reader, writer = os.pipe()
    Path(name).symlink_to(f"/dev/fd/{writer}")
    with os.fdopen(reader, "rb") as pipe, ThreadPoolExecutor(1) as thread:
        received = thread.submit(pipe.read)
        result = CliRunner().invoke(main, [*arguments, name])
        os.close(writer)
    assert result.exit_code == 0, result.output
    assert is_whole(received.result())


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.csv.gz", "out.inx"])
def test_each_command_tells_of_a_full_device(inputs, name):
    Path(name).symlink_to("/dev/full")
    result = CliRunner().invoke(main, [*COMMANDS[name][0], name])
    assert result.exit_code == 2
    assert f"{name}: it cannot be written: No space left" in result.output


def test_a_map_on_standard_output_has_no_report_mixed_into_it(inputs, tmp_path):
    command = [*DSTEC, *COMMANDS["out.inx"][0], "/dev/stdout"]
    result = subprocess.run(command, env=environment(tmp_path), capture_output=True, check=True)
    assert COMMANDS["out.inx"][1](result.stdout)
    assert b"WEIGHT" in result.stderr


def test_a_full_standard_output_is_an_error_and_no_traceback(tmp_path):
    with Path("/dev/full").open("w") as full:
        result = subprocess.run(
            [*DSTEC, "schema"], env=environment(tmp_path), stdout=full, stderr=subprocess.PIPE
        )
    assert (result.returncode, result.stderr) == (2, b"dstec: No space left on device\n")


@pytest.mark.parametrize("closing", [">&-", "2>&-"])
def test_a_closed_standard_stream_is_no_failure(inputs, tmp_path, closing):
    command = ["sh", "-c", f'"$@" {closing}', "sh", *DSTEC, "export", "day"]
    result = subprocess.run(command, env=environment(tmp_path), capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")


async def test_a_command_that_waits_for_a_pipe_to_be_opened_can_be_stopped(inputs, tmp_path):
    os.mkfifo("pipe")
    script = "import dstec.command_line as it; it._STOP_S = 0.1; import dstec.cli; dstec.cli.main()"
    command = [DSTEC[0], "-c", script, "export", "day", "-o", "pipe"]
    with subprocess.Popen(command, env=environment(tmp_path)) as process:

        def stopped():
            status = Path(f"/proc/{process.pid}/status").read_text()
            if int(status.split("SigCgt:")[1].split()[0], 16) >> 14 & 1:  # It handles SIGTERM.
                process.terminate()
            return process.poll() is not None

        try:
            await until(stopped, every=0.5)
        finally:
            process.kill()
    assert process.returncode in (2, 130)


@pytest.mark.parametrize("exists", [True, False])
def test_a_chain_of_links_is_kept_and_its_target_is_written(tmp_path, exists):
    if exists:
        put(tmp_path, "real", "old")
    (tmp_path / "middle").symlink_to("real")
    (tmp_path / "latest").symlink_to("middle")
    write_file(tmp_path / "latest", b"new")
    assert (tmp_path / "real").read_bytes() == b"new"
    assert (tmp_path / "latest").readlink() == Path("middle")


def test_a_plain_file_changes_whole_or_not_at_all_and_keeps_its_mode(tmp_path):
    path = put(tmp_path / "out", "n" * 255, "old")
    path.chmod(0o640)

    def interrupted():
        with writing(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])
    write_file(path, b"new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o640)


def test_a_descriptor_that_appends_still_does(tmp_path):
    with put(tmp_path, "log", "first ").open("ab") as log:
        write_file(Path(f"/dev/fd/{log.fileno()}"), b"second")
    assert (tmp_path / "log").read_text() == "first second"


def test_a_named_pipe_stays_one(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as thread:
        received = thread.submit(pipe.read_bytes)
        write_file(pipe, b"data")
    assert (received.result(), pipe.is_fifo()) == (b"data", True)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (".", "directory"),
        ("absent/file", "No such"),
        ("loop", "links"),
        ("/dev/fd/999", "Bad file"),
    ],
)
def test_a_path_that_cannot_be_written_is_named_with_the_cause(tmp_path, name, cause):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(DstecError, match=f"it cannot be written: .*{cause}"):
        write_file(tmp_path / name, b"data")

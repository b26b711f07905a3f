import errno
import fcntl
import os
from pathlib import Path

import pytest
from click.testing import CliRunner

from dstec.base.locks import locked_if_possible, open_lock, take_lock
from dstec.cli import main
from dstec.errors import DstecError
from dstec.stream.bus.embedded import embedded_server
from tests.support.files import EXAMPLE, EXAMPLE_NAME, put


@pytest.fixture(params=["ENOLCK", "ENOSYS", "EOPNOTSUPP", "another user's"])
def no_lock(request, monkeypatch):
    """Simulated, since a test may have neither such a file system nor a second user."""
    real_open = Path.open

    def flock(*_):
        code = getattr(errno, request.param)
        raise OSError(code, os.strerror(code))

    def refuse_locks(path, *arguments, **options):
        if path.name.endswith(".lock"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real_open(path, *arguments, **options)

    if request.param.startswith("E"):
        monkeypatch.setattr(fcntl, "flock", flock)
    else:
        monkeypatch.setattr(Path, "open", refuse_locks)


def test_a_lock_keeps_others_out_until_it_is_let_go(tmp_path):
    with open_lock(tmp_path / ".lock") as other:
        with locked_if_possible(tmp_path / ".lock") as held:
            assert (held, take_lock(other, shared=True)) == (True, False)
        assert take_lock(other)


async def test_the_embedded_broker_names_its_lock_and_does_not_start(tmp_path, no_lock):
    with pytest.raises(DstecError, match=f"the lock {tmp_path}/server.lock cannot be taken"):
        async with embedded_server(tmp_path, 0, durable=True, decompress=False):
            pass


def test_a_dataset_is_written_without_its_lock(tmp_path, no_lock):
    file = put(tmp_path, EXAMPLE_NAME, EXAMPLE)
    result = CliRunner().invoke(main, ["export", str(file), "--dataset", str(tmp_path / "set")])
    assert result.exit_code == 0, result.output
    assert len(list((tmp_path / "set").rglob("*.parquet"))) >= 2

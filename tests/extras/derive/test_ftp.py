import contextlib
import os
import socket
from pathlib import Path

import pytest

from dstec.config import Period, RemoteSettings
from dstec.daemon.sources.source import NotTakenError
from dstec.extras.derive.archive import open_mirror
from tests.extras.derive.made import write
from tests.extras.derive.servers import odd_ftp_server
from tests.support.servers import unused_port

SETTINGS = RemoteSettings(timeout=Period(10))


def answering(reply, *commands):
    return {f"ftp_{each}": lambda self, line: self.respond(reply) for each in commands}


def listing_as(line):
    def ftp_list(self, path):
        lines = (line.format(name=it.name, size=it.stat().st_size) for it in Path(path).iterdir())
        self.push_dtp_data("".join(lines).encode(), cmd="LIST")

    return {"ftp_LIST": ftp_list}


SERVERS = {
    "usual": lambda port: {},
    "denies EPSV and MLSD": lambda port: answering("550 No.", "EPSV", "MLSD"),
    "denies PASV": lambda port: answering("425 No.", "PASV"),
    "denies LIST": lambda port: answering("502 No.", "LIST", "MLSD"),
    "closed EPSV port": lambda port: answering(f"229 Ok (|||{port}|).", "EPSV"),
    "closed PASV port": lambda port: answering(
        f"227 Ok (127,0,0,1,{port // 256},{port % 256}).", "PASV"
    ),
    "Windows": lambda port: listing_as("12-14-24  01:02PM       {size} {name}\r\n"),
    "links": lambda port: listing_as("total 1\nlrwxrwxrwx 1 a b 9 Dec 14 2024 {name} -> ../x\n"),
    "no size or time": lambda port: listing_as("{name}\n") | answering("500 No.", "SIZE", "MDTM"),
}


@pytest.mark.parametrize("kind", SERVERS)
async def test_a_file_is_listed_and_fetched_and_its_growth_is_noticed(tmp_path, kind):
    path = write(tmp_path / "h2c/NRT/piece", "one\n")
    os.utime(path, (0, 1e9))
    with odd_ftp_server(tmp_path, **SERVERS[kind](unused_port())) as url:
        async with open_mirror(url, SETTINGS) as mirror:
            assert "piece" in await mirror.names("h2c/NRT")
            assert await mirror.names("ja3/NRT") is None
            first = await mirror.download("h2c/NRT/piece", {})
            again = await mirror.download("h2c/NRT/piece", first.validators)
            assert (first.data, again is None) == (b"one\n", kind != "no size or time")
            write(path, "one\ntwo\n")
            assert (await mirror.download("h2c/NRT/piece", first.validators)).data == b"one\ntwo\n"
            with pytest.raises(NotTakenError, match=r"the server said|data port"):
                await mirror.download("h2c/NRT/absent", {})


async def test_the_address_in_pasv_is_ignored(tmp_path):
    write(tmp_path / "h2c/piece", "one")
    port = unused_port()
    with contextlib.ExitStack() as stack:
        try:
            decoy = stack.enter_context(socket.create_server(("127.0.0.2", port)))
        except OSError:
            pytest.skip("this system has only one loopback address")
        behind_nat = {"masquerade_address": "127.0.0.2", "passive_ports": [port]}
        url = stack.enter_context(odd_ftp_server(tmp_path, **behind_nat))
        async with open_mirror(url, SETTINGS) as mirror:
            assert list(await mirror.names("h2c")) == ["piece"]
        decoy.setblocking(False)
        with pytest.raises(BlockingIOError):
            decoy.accept()


async def test_the_login_comes_from_the_address_or_else_from_netrc(tmp_path, monkeypatch):
    netrc = write(tmp_path / "netrc", "machine 127.0.0.1 login reader password made-up\n")
    monkeypatch.setenv("NETRC", str(netrc))
    with odd_ftp_server(tmp_path, login=("reader", "made-up")) as url:
        async with open_mirror(url, SETTINGS) as mirror:
            assert "netrc" in await mirror.names(".")
        async with open_mirror(url.replace("//", "//reader:wrong@"), SETTINGS) as mirror:
            with pytest.raises(NotTakenError, match="530"):
                await mirror.names(".")


async def test_a_server_that_stalls_is_given_up(tmp_path):
    with odd_ftp_server(tmp_path, ftp_CWD=lambda self, path: None) as url:
        async with open_mirror(url, RemoteSettings(timeout=Period(0.2))) as mirror:
            with pytest.raises(NotTakenError, match="stalled"):
                await mirror.names("h2c")

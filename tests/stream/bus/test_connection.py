"""Addresses, handshakes, and servers that stop answering."""

import asyncio
import threading
import time

import pytest
import trustme
from msgspec.structs import replace
from nats.aio.client import Client

from dstec.config import NatsSettings, Period
from dstec.config.loading import load_settings
from dstec.errors import BrokerError, DstecError
from dstec.stream.bus.batch import AtomicBatch, FenceLostError
from dstec.stream.bus.connection import Bus, DiagnosedError
from dstec.stream.bus.stream import check_server, stream_info
from tests.support.proxy import Proxy
from tests.support.servers import Broker
from tests.support.waiting import until


async def connects(url, patience_s=20, **settings):
    bus = Bus(NatsSettings(url=url, **settings))
    try:
        await bus.connect(patience_s)
        return bus.connected
    finally:
        await bus.close()


@pytest.mark.parametrize(
    ("authorization", "written"),
    [
        ('user: "a@b", password: "p/,:#?%é"', "a%40b:p%2F%2C%3A%23%3F%25%C3%A9"),
        ('token: "t/k"', "t%2Fk"),
        ('user: a, password: "p%41"', "a:p%41"),
    ],
)
async def test_credentials_in_an_address_may_be_percent_encoded(tmp_path, authorization, written):
    with Broker(tmp_path, f"authorization {{ {authorization} }}") as broker:
        assert await connects(broker.url.replace("//", f"//{written}@"))


@pytest.mark.parametrize("password", ["se/cret", "12/cret", "se#cret", "se,cret", "se?cret"])
def test_a_password_that_needed_encoding_is_never_shown(password):
    with pytest.raises(DstecError, match="percent-encoded") as raised:
        load_settings(None, {"nats.url": f"nats://a:{password}@127.0.0.1:1"})
    assert "cret" not in str(raised.value)


@pytest.mark.slow
async def test_a_broker_may_want_the_tls_handshake_first_and_is_still_verified(tmp_path):
    authority, own = trustme.CA(), tmp_path / "id.pem"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own)
    tls = f'tls {{ cert_file: "{own}", key_file: "{own}", handshake_first: true }}'
    with Broker(tmp_path / "b", tls) as broker:
        bus = Bus(NatsSettings(url=broker.url, tls_ca=str(tmp_path / "ca.pem")))
        await bus.connect(20)
        broker.kill()
        broker.start()
        await until(lambda: bus.connections == 2)
        await bus.close()
        with pytest.raises(BrokerError, match="certificate verify failed"):
            await connects(broker.url, 4)


async def test_connecting_gives_up_though_its_cancellation_was_dropped(monkeypatch):
    dropped = []

    async def fail_as_the_time_runs_out(client, server):
        if not dropped:
            try:
                await asyncio.Event().wait()
            except asyncio.CancelledError:
                dropped.append(server)
        raise ConnectionRefusedError

    monkeypatch.setattr(Client, "_connect_to_server", fail_as_the_time_runs_out)
    with pytest.raises(BrokerError, match="cannot connect"):
        await Bus(NatsSettings(url="nats://127.0.0.1:1")).connect(0.5)
    assert dropped


def batch_of(bus, size=1):
    batch = AtomicBatch(bus)
    batch.add("dstec.record.test", [bytes(1000)] * size)
    batch.close_with("dstec.state.test", b"{}")
    return batch


async def test_a_connection_that_stops_carrying_with_full_buffers_is_replaced(broker, bus):
    async with Proxy(broker.port, narrow=True) as proxy:
        writer = Bus(NatsSettings(url=proxy.url, timeout=Period(1)))
        await writer.connect()
        proxy.on_records = lambda connection: setattr(connection, "frozen", True)
        with pytest.raises(BrokerError):
            await batch_of(writer, 999).send(0)
        proxy.on_records = lambda connection: None
        await until(lambda: writer.connections == 2, 30)
        assert await batch_of(writer, 999).send(0) == 1000
        await writer.close()


@pytest.mark.slow
async def test_a_fence_that_is_lost_while_the_state_stands_still_becomes_an_error(bus):
    await batch_of(bus).send(0)
    began = time.monotonic()

    async def diagnosis():
        try:
            await batch_of(bus).send(0)
        except FenceLostError:
            return None
        except DiagnosedError as error:
            return error.cause

    assert await until(diagnosis, every=0.3) == "fence_stuck"
    assert time.monotonic() - began >= 3  # A rival's batch may be on its way for a moment.


@pytest.mark.parametrize("version", ["2.11.17", "2.12.0", "2.12.7", "2.12.7-RC.1"])
async def test_a_leader_that_checks_the_wrong_subject_is_refused(bus, version):
    info = await stream_info(bus)
    for sound in (info.leader_version, "2.12.8", "2.12.10", "2.14.6"):
        check_server(bus, replace(info, leader_version=sound))
    with pytest.raises(DiagnosedError, match=r"2\.12\.8 or later, and 2\.15 is recommended"):
        check_server(bus, replace(info, leader_version=version))


@pytest.mark.parametrize("content", [None, "not credentials"])
async def test_a_credentials_file_that_cannot_be_used_is_named(tmp_path, broker, content):
    if content:
        (tmp_path / "u.creds").write_text(content)
    with pytest.raises(DstecError, match=r"nats\.credentials: .*u\.creds"):
        await connects(broker.url, credentials=str(tmp_path / "u.creds"))


async def test_a_certificate_is_checked_against_the_name_and_not_its_address(tmp_path, monkeypatch):
    authority, own = trustme.CA(), tmp_path / "id.pem"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(own)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))  # No setting asks for TLS.
    with Broker(tmp_path / "b", f'tls {{ cert_file: "{own}", key_file: "{own}" }}') as broker:
        assert await connects(f"nats://localhost:{broker.port}")


async def test_a_name_is_resolved_where_no_thread_can_be_started(broker, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert await connects(f"nats://localhost:{broker.port}")

"""Credentials, TLS, and the embedded server."""

import base64
import contextlib
import hashlib
import json
import os

import nkeys
import psutil
import pytest
import trustme

from dstec.config import NatsSettings
from dstec.errors import BrokerError
from dstec.stream.bus.access import outlasting_election
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.stream import ensure_stream
from tests.support.command import dstec
from tests.support.disk import SmallDisk, can_mount
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, hours, name_of, put
from tests.support.servers import Broker, cluster
from tests.support.waiting import until

SECRET = "s3cr3t-w0rd"


async def publishes(folder, url, **settings):
    put(folder / "drop", EXAMPLE_NAME, EXAMPLE)
    result = await dstec(folder, "run", "--once", "--nats", url, log_level="debug", **settings)
    assert SECRET not in result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result.returncode == 0 and '"records": 37' in result.stderr


async def test_a_token_is_used_and_never_shown(tmp_path):
    with Broker(tmp_path / "b", f'authorization {{ token: "{SECRET}" }}') as broker:
        assert await publishes(tmp_path, broker.url, nats_token=SECRET + "\n")


@pytest.mark.parametrize("in_url", [False, True])
async def test_user_and_password_are_used_and_never_shown(tmp_path, in_url):
    with Broker(tmp_path / "b", f'authorization {{ user: a, password: "{SECRET}" }}') as broker:
        if in_url:
            assert await publishes(tmp_path, broker.url.replace("//", f"//a:{SECRET}@"))
        else:
            assert await publishes(tmp_path, broker.url, nats_user="a", nats_password=SECRET)


async def test_a_wrong_password_is_named_as_the_cause(tmp_path, drop):
    with Broker(tmp_path / "b", "authorization { user: a, password: b }") as broker:
        url = broker.url.replace("//", f"//a:{SECRET}@")
        result = await dstec(tmp_path, "run", "--once", "--nats", url)
    assert result.returncode == 2
    assert "authorization violation" in result.stderr.lower()
    assert SECRET not in result.stderr


async def test_tls_with_a_client_certificate(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "id.pem"
    )
    ca, own = tmp_path / "ca.pem", tmp_path / "id.pem"
    tls = f'tls {{ cert_file: "{own}", key_file: "{own}", ca_file: "{ca}", verify: true }}'
    with Broker(tmp_path / "b", tls) as broker:
        assert await publishes(tmp_path, broker.url, nats_tls_ca=ca, nats_tls_cert=own)


async def test_tls_settings_never_fall_back_to_plain_text(tmp_path, broker):
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    assert not await publishes(tmp_path, broker.url, nats_tls_ca=tmp_path / "ca.pem")


def jwt(issuer, subject, claims):
    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    body = {"iat": 1, "iss": issuer.public_key.decode(), "sub": subject.public_key.decode()}
    body |= {"jti": hashlib.sha256(subject.public_key).hexdigest(), "nats": claims | {"version": 2}}
    parts = ({"typ": "JWT", "alg": "ed25519-nkey"}, body)
    signed = b".".join(encoded(json.dumps(part).encode()) for part in parts)
    return (signed + b"." + encoded(issuer.sign(signed))).decode()


async def test_a_credentials_file(tmp_path):
    prefixes = (
        nkeys.PREFIX_BYTE_OPERATOR,
        *[nkeys.PREFIX_BYTE_ACCOUNT] * 2,
        nkeys.PREFIX_BYTE_USER,
    )
    operator, system, account, user = (
        nkeys.from_seed(nkeys.encode_seed(os.urandom(32), prefix)) for prefix in prefixes
    )
    unlimited = dict.fromkeys(("subs", "data", "payload"), -1)
    storage = dict.fromkeys(("conn", "mem_storage", "disk_storage", "streams", "consumer"), -1)
    accounts = {
        each.public_key.decode(): jwt(operator, each, {"type": "account", "limits": limits})
        for each, limits in ((system, unlimited), (account, unlimited | storage))
    }
    config = (
        f'operator: "{jwt(operator, operator, {"type": "operator"})}"\nresolver: MEMORY\n'
        f"system_account: {system.public_key.decode()}\nresolver_preload: {json.dumps(accounts)}"
    )
    blocks = {"NATS USER JWT": jwt(account, user, {"type": "user"} | unlimited)}
    blocks["USER NKEY SEED"] = user.seed.decode()
    text = "".join(f"-----BEGIN {k}-----\n{v}\n------END {k}------\n\n" for k, v in blocks.items())
    with Broker(tmp_path / "b", config) as broker:
        assert await publishes(
            tmp_path, broker.url, nats_credentials=put(tmp_path, "u.creds", text)
        )


def server_of(daemon):
    children = psutil.Process(daemon.process.pid).children()
    return next(child for child in children if child.name() == "nats-server")


def is_gone(process):
    return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("ending", ["stop", "kill"])
async def test_the_embedded_server_ends_with_the_daemon_and_keeps_its_store(start, drop, ending):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    daemon = await start().ready()
    await until(lambda: daemon.events("file_taken"))
    server = server_of(daemon)
    assert {each.laddr.ip for each in server.net_connections()} == {"127.0.0.1"}
    getattr(daemon, ending)()
    await until(lambda: is_gone(server))
    again = start()
    put(drop, name_of(OLD_DAY), hours(1))
    taken = await until(lambda: again.events("file_taken"))
    assert [event["file"] for event in taken] == [name_of(OLD_DAY)]


async def test_an_embedded_server_that_dies_is_started_again(start, drop):
    daemon = await start().ready()
    server_of(daemon).kill()
    put(drop, EXAMPLE_NAME, EXAMPLE)
    assert (await until(lambda: daemon.events("file_taken")))[0]["records"] == 37


@pytest.mark.slow
async def test_a_daemon_that_starts_on_a_full_disk_names_it_and_goes_on_later(
    tmp_path, start, drop
):
    if not can_mount():
        pytest.skip("mounting a tmpfs needs root")
    with SmallDisk(tmp_path / "dstec-data") as disk:
        put(drop, EXAMPLE_NAME, EXAMPLE)
        await dstec(tmp_path, "run", "--once")
        disk.fill(leaving=0)
        put(drop, name_of(OLD_DAY), hours(1))
        daemon = start(nats_timeout="2s")
        await until(lambda: daemon.metric("dstec_problem", cause="disk_full"))
        assert str(tmp_path / "dstec-data") in (await daemon.get("/readyz"))[1]
        disk.free()
        taken = await until(lambda: daemon.events("file_taken"))
        assert [event["file"] for event in taken] == [name_of(OLD_DAY)]
        daemon.stop()


async def test_commands_find_the_embedded_server_from_any_folder(tmp_path, start, drop):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    daemon = await start().ready()
    await until(lambda: daemon.events("file_taken"))
    state = {"XDG_STATE_HOME": str(tmp_path / "state")}
    elsewhere = await dstec(drop, "status", variables=state)
    assert ("H2C" in elsewhere.stdout, f"started in {tmp_path}" in elsewhere.stderr) == (True, True)
    (other := tmp_path / "other").mkdir()
    await dstec(other, "run", "--once", variables=state)
    assert "No file has been taken" in (await dstec(other, "status", variables=state)).stdout
    second = await dstec(tmp_path, "run", "--http", "off")
    assert (second.returncode, "another dstec is using" in second.stderr) == (2, True)
    daemon.stop()
    assert "H2C" in (await dstec(tmp_path, "status")).stdout
    assert "none is running" in (await dstec(drop, "status", variables=state)).stderr


async def test_a_connection_that_closed_for_good_is_dialled_again_after_a_failed_try(broker, bus):
    await bus.client.close()
    broker.kill()
    with pytest.raises(BrokerError, match="cannot connect"):
        await bus.connect(0.3)
    broker.start()
    await bus.connect(20)
    assert bus.connected


@pytest.mark.parametrize("servers", [1, 3])
async def test_a_limit_that_the_broker_cannot_reserve_is_to_be_lowered(tmp_path, servers):
    with contextlib.ExitStack() as stack:
        brokers = cluster(tmp_path) if servers > 1 else [Broker(tmp_path / "one")]
        url = ",".join(stack.enter_context(each).url for each in brokers)
        bus = Bus(NatsSettings(url=url, replicas=servers, max_bytes=10**17))
        await bus.connect(30)
        with pytest.raises(BrokerError, match=r"lower nats\.max_bytes"):
            await outlasting_election(lambda: ensure_stream(bus))
        await bus.close()

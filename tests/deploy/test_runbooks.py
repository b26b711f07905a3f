"""The manual's runbooks, run as they stand on a deployment that is publishing."""

import asyncio
import contextlib
import json
import ssl

import pytest
import trustme
import yaml

import dstec
from tests.deploy.manifests import DEPLOY, manual
from tests.support.audit import breaches, folded, rows_of, stored
from tests.support.command import http_get
from tests.support.files import hours, name_of, put, today
from tests.support.waiting import until

pytestmark = pytest.mark.timeout(600)


async def install(plane, pods, *components):
    """Follow the guide, with these components in place of its own."""
    guide = ("guides/operate", "Deploy it on Kubernetes")
    own = yaml.safe_load(*manual(*guide, "yaml"))
    own["components"] = [f"../deploy/components/{each}" for each in components]
    if not plane.add_operator():
        parts = [f"../deploy/{each}" for each in ("namespace", "base", "nats")]
        own |= {"namespace": "dstec", "resources": parts}
    (pods.folder / "deploy").symlink_to(DEPLOY)
    put(pods.folder, "site/kustomization.yaml", yaml.safe_dump(own))
    await pods.shell(*manual(*guide))
    await pods.until_ready(dstec=2, dstec_nats=3)
    return own


async def runbook(pods, heading):
    return "".join([await pods.shell(block) for block in manual("kubernetes", heading)])


class Feed:
    """One file of the archive, which grows by some rows at a time."""

    def __init__(self, pods, archive):
        self._pods, self._archive, self._day, self._steps = pods, archive, today(-2), 0
        self.data, self.options = b"", {}

    def grow(self):
        self._steps += 1
        self.data = hours(self._steps / 4, day=self._day)
        self._archive.put(name_of(self._day), self.data)

    async def messages(self):
        password = await self._pods.secret("daemon-password")
        url = self._pods.service.url
        return await stored(url, user="dstec", password=password, **self.options)

    async def is_published(self):
        async def is_whole():
            return folded(await self.messages()) == rows_of(self.data)

        await until(is_whole, 90, 0.5)
        return breaches(await self.messages()) == {}


async def test_a_backup_is_restored_and_then_tls_is_turned_on(plane, pods, archive):
    own, feed = await install(plane, pods), Feed(pods, archive)
    feed.grow()
    assert await feed.is_published()
    said = await runbook(pods, "Run a command in a pod")
    assert f"using the broker at {pods.service.url}" in said

    await runbook(pods, "Back up the stream")
    saved = await feed.messages()
    exec_ = "kubectl exec --stdin deployment/dstec -- dstec-snapshot restore"
    assert "stop the daemons" in await pods.shell(f"{exec_} < dstec-backup.gz", expect=2)
    assert "not a whole backup" in await pods.shell(f"echo text | {exec_} --replace", expect=2)
    await pods.shell("kubectl exec deployment/dstec -- dstec silence feed_silent --end")
    feed.grow()
    assert await feed.is_published()
    await runbook(pods, "Restore the stream")
    assert await feed.is_published()
    assert (await feed.messages())[: len(saved)] == saved
    assert "safe mode" in await pods.shell("kubectl exec deployment/dstec -- dstec silence")
    for server in pods.of("dstec-nats"):  # It passes once that server has its copy again.
        await until(lambda server=server: http_get(server.url("/healthz"))[0] == 200)

    authority = trustme.CA()
    pods.write_certificate(authority, "first.example")
    own["components"] = ["../deploy/components/tls"]
    put(pods.folder, "site/kustomization.yaml", yaml.safe_dump(own))
    await runbook(pods, "Turn on TLS")
    authority.configure_trust(trust := ssl.create_default_context())
    feed.options = {"tls": trust}
    feed.grow()
    assert await feed.is_published()
    pods.write_certificate(authority, "renewed.example")
    for server in pods.of("dstec-nats"):
        routes = json.loads(http_get(server.url("/varz"))[1])["cluster"]
        assert (routes["tls_required"], routes["tls_verify"]) == (True, True)
        await pods.mount_volumes(server)
        await until(lambda server=server: greets_as(server, trust, "renewed.example"), every=0.3)
    feed.grow()
    assert await feed.is_published()


async def greets_as(server, trust, name):
    reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
    with contextlib.closing(writer):
        await reader.readline()
        await writer.start_tls(trust, server_hostname=name)
    return True


async def test_each_password_is_changed_while_data_flows(plane, pods, archive):
    await install(plane, pods, "serve")
    feed, keys = Feed(pods, archive), ("daemon-password", "subscriber-password", "route-password")
    before = [await pods.secret(key) for key in keys]

    async def subscriber_url():
        password = await pods.secret("subscriber-password")
        return pods.service.url.replace("//", f"//subscriber:{password}@")

    async def keep_publishing(files):
        """The rollouts wait at each step until a new version has reached the subscriber."""
        feed.grow()
        wanted = len(rows_of(feed.data))
        async with asyncio.timeout(90):
            while (await anext(files)).records != wanted:
                pass

    for heading in ("Change the route password", "Change the daemons' password"):
        async with dstec.subscribe(await subscriber_url(), types="file", durable="it") as files:
            pods.while_a_server_is_down = lambda files=files: keep_publishing(files)
            await runbook(pods, heading)
            pods.while_a_server_is_down = None
    printed = await runbook(pods, "Change the subscribers' password")

    after = [await pods.secret(key) for key in keys]
    assert (set(before) & set(after), after[1] in printed) == (set(), True)
    assert pods.pauses == 10
    feed.grow()
    assert await feed.is_published()
    (serve,) = pods.of("dstec-serve")
    await until(lambda: asyncio.to_thread(lambda: http_get(serve.url("/readyz"))[0] == 200))
    assert folded(await stored(await subscriber_url())) == rows_of(feed.data)

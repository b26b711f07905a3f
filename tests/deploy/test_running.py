"""Every component at once, with its pods run as processes."""

import asyncio
import ssl

import nats
import pytest
import trustme

from tests.deploy.manifests import COMPONENTS, DEPLOY, kustomization, manual
from tests.extras.derive.made import DAY, elements_text, raw, write
from tests.support.audit import breaches, of_type, stored
from tests.support.command import http_get
from tests.support.waiting import until

ELEMENTS = "https://celestrak.org/NORAD/elements/gp.php?CATNR={catalogue}&FORMAT=CSV"


@pytest.mark.timeout(400)
async def test_raw_data_reaches_the_dataset_and_hapi_and_subscribers_cannot_write(plane, pods):
    write(pods.folder / "ign/h2c/NRT" / raw().nrt_name(0, 600), raw().text(0, 600))
    orbit = write(pods.folder / "h2c.tle", elements_text("H2C", DAY))
    pods.swaps |= {"--remote=ign": f"--remote={pods.folder}/ign", ELEMENTS: str(orbit)}
    # In this order, tls comes before the pods that it must reach.
    components = sorted({*COMPONENTS} - {"monitoring"}, reverse=True)
    settings = {"name": "dstec-env", "behavior": "merge", "literals": ["DSTEC_NATS_SIMULATED=true"]}
    kustomization(pods.folder / "site", components=components, configMapGenerator=[settings])
    (install,) = manual("guides/operate", "Deploy it on Kubernetes")
    plane.kubectl("apply", "--kustomize", DEPLOY / "namespace")
    pods.write_certificate(authority := trustme.CA(), "first.example")
    await pods.shell(install)
    await pods.until_ready(dstec=2, dstec_nats=3, dstec_dataset=1, dstec_serve=1, dstec_derive=1)

    authority.configure_trust(trust := ssl.create_default_context())
    login = {
        "user": "subscriber",
        "password": await pods.secret("subscriber-password"),
        "tls": trust,
    }
    await until(lambda: stored(pods.service.url, "file", **login), every=0.5)
    records = of_type(await stored(pods.service.url, **login), "record")
    rows = pods.of("dstec-serve")[0].url("/hapi/data?dataset=records&start=2020&stop=2200")

    async def serves_every_record():  # The server learns of a file at its next listing.
        status, text = await asyncio.to_thread(http_get, rows)
        return status == 200 and len(text.splitlines()) == len(records) > 0

    await until(serves_every_record, every=0.5)
    await until(lambda: list((pods.folder / "claims/dstec-dataset").rglob("*.parquet")), 90)

    # Under kubectl exec, no pod starts a broker of its own.
    backfill = f"dstec backfill --remote {pods.folder}/claims/dstec-drop --from {DAY} --to {DAY}"
    said = await pods.shell(f"kubectl exec deployment/dstec -- {backfill}")
    assert f"using the broker at {pods.service.url}" in said
    assert "H2C" in await pods.shell("kubectl exec deployment/dstec-serve -- dstec status || true")

    refused = []

    async def note(error):
        refused.append(str(error))

    client = await nats.connect(pods.service.url, error_cb=note, **login)
    forbidden = ["dstec-in.record.NRT.H2C.L01", "dstec.alert.x.y", "$JS.API.STREAM.PURGE.DSTEC"]
    for subject in (*forbidden, "$JS.API.CONSUMER.DELETE.DSTEC.dstec-webhook"):
        await client.publish(subject, b"{}")
    await client.publish("$JS.API.STREAM.INFO.DSTEC", reply="dstec-in.record.NRT.H2C.L01")
    await until(lambda: len(refused) == 4)
    await client.close()
    assert all("permissions violation" in each for each in refused)
    messages = await stored(pods.service.url, **login)
    assert (of_type(messages, "record"), breaches(messages)) == (records, {})
    kinds = {"record", "arc", "retraction", "file", "alert", "activity"}
    assert {each["type"] for each in messages} <= kinds

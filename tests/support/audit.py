"""An independent reader and judge of the stream. It shares no code with the package."""

import contextlib
import gzip
import json
from collections import defaultdict

import nats
import nats.errors
import nats.js.errors
from nats.js.api import AckPolicy, ConsumerConfig

VALUES = ("stec", "dstec", "elevation", "azimuth", "ipp_lat", "ipp_lon")
READING = ("activity", "level", "arcs", "sites", "tec_ratio_north", "tec_ratio_south")


async def stored(url, kind="", **options):
    """The public messages of the stream, in order, optionally of one type."""
    client = await nats.connect(url.split(","), allow_reconnect=False, **options)
    try:
        config = ConsumerConfig(ack_policy=AckPolicy.NONE, mem_storage=True, num_replicas=1)
        config.inactive_threshold = 60  # A busy machine can outlast the default of 5 s.
        subject = f"dstec.{kind}.>" if kind else "dstec.>"
        try:
            reader = await client.jetstream().pull_subscribe(subject, stream="DSTEC", config=config)
        except nats.js.errors.NotFoundError:
            return []
        messages, received, pending = [], 0, (await reader.consumer_info()).num_pending
        while pending:
            with contextlib.suppress(nats.errors.TimeoutError):
                page = await reader.fetch(min(pending, 1000), timeout=2)
                messages += [json.loads(m.data) for m in page if ".state." not in m.subject]
                received += len(page)
            info = await reader.consumer_info()
            # On a busy machine a fetch can end while messages are still on their way.
            pending = info.num_pending + info.delivered.consumer_seq - received
        with contextlib.suppress(nats.errors.Error):
            await client.jetstream().delete_consumer("DSTEC", (await reader.consumer_info()).name)
        return messages
    finally:
        await client.close()


def of_type(messages, kind):
    return [message for message in messages if message["type"] == kind]


def rows_of(*files):
    """What clean files hold, in the form that `folded` gives."""
    rows = set()
    for data in files:
        data = data.encode() if isinstance(data, str) else data
        text = (gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode()
        for tokens in (line.split() for line in text.splitlines() if line[:2] == "20"):
            epoch, reference = (f"{tokens[i].replace('/', '-')}T{tokens[i + 1]}" for i in (0, 14))
            rows.add((tokens[2], int(tokens[3]), reference, epoch, *map(float, tokens[4:10])))
    return rows


def folded(messages):
    revisions, arcs = defaultdict(int), defaultdict(list)
    for message in messages:
        if message["type"] in ("record", "retraction"):
            if message["revision"] > revisions[message["arc"]]:
                revisions[message["arc"]], arcs[message["arc"]] = message["revision"], []
            if message["type"] == "record" and message["revision"] == revisions[message["arc"]]:
                arcs[message["arc"]].append(message)
    return {
        (
            each["prn"],
            each["sat_id"],
            (each["reference"]["epoch_gpst"] + ".00")[:22],
            (each["epoch_gpst"] + ".00")[:22],
            *(each[name] for name in VALUES),
        )
        for records in arcs.values()
        for each in records
    }


def breaches(messages):
    """Every way in which the messages break the contract, by kind."""
    found = defaultdict(list)
    epochs, completed, revisions, firing = defaultdict(set), set(), defaultdict(int), set()
    readings = {}
    for message in messages:
        kind = message["type"]
        if kind == "alert":
            name = (message["kind"], message["key"])
            if (name in firing) == (message["state"] == "firing"):
                found["alert_repeated"].append(name)
            (firing.add if message["state"] == "firing" else firing.discard)(name)
        if kind == "activity":
            name, values = (message["zone"], message["time_utc"]), list(map(message.get, READING))
            if message["revision"] != revisions[name] + 1 or readings.get(name) == values:
                found["activity_repeated"].append(name)
            revisions[name], readings[name] = message["revision"], values
        if kind not in ("record", "arc", "retraction"):
            continue
        arc, revision = name = (message["arc"], message["revision"])
        if revision - revisions[arc] not in ((1,) if kind == "retraction" else (0, 1)):
            found["revision_out_of_order"].append(name)
        revisions[arc] = revision
        if kind == "record":
            if message["epoch_gpst"] in epochs[name]:
                found["record_repeated"].append((*name, message["epoch_gpst"]))
            epochs[name].add(message["epoch_gpst"])
        elif kind == "arc":
            if message["count"] != len(epochs[name]):
                found["arc_not_after_its_records"].append(name)
            if (name, message["count"]) in completed:
                found["arc_repeated"].append(name)
            completed.add((name, message["count"]))
    return dict(found)

"""The stream's configuration, and the check that a server really honours it."""

import re
import uuid
from datetime import datetime
from typing import Any, Literal

import structlog
from msgspec import Struct

from dstec.errors import BrokerError, DstecError
from dstec.stream.bus.connection import NO_STREAM, NS, Bus, DiagnosedError, JetStreamError
from dstec.stream.bus.subjects import STREAM

log = structlog.get_logger()

# Writers publish on dstec-in.>, so a plain subscriber of dstec.> sees only what is committed.
# A limit that discarded old messages would discard checkpoints, so data carries a TTL instead.
_REQUIRED: dict[str, Any] = {
    "subjects": ["dstec-in.>"],
    "subject_transform": {"src": "dstec-in.>", "dest": "dstec.>"},
    "republish": {"src": "dstec.>", "dest": "dstec.>"},
    "allow_atomic": True,
    "allow_msg_ttl": True,
    "allow_rollup_hdrs": True,
    "retention": "limits",
    "storage": "file",
    "discard": "new",
    "max_age": 0,
    "max_msgs_per_subject": -1,
}
# A server acts on a change of compression only after its next start, which gives it a new id.
# This key of the stream's metadata holds the id of the server that was told to stop compressing.
_STILL_COMPRESSING = "dstec.compressing_server"
_RISK = "one bad bit or a power cut can make NATS delete a compressed stream whole"
# Atomic batches came in 2.12.0, but up to 2.12.7 the fence is checked against the wrong subject.
_OLDEST_SERVER = (2, 12, 8)
# NATS takes minutes to call a server offline that was killed. A live one answers every second.
_OFFLINE_AFTER_S = 15
_USUAL_LAG = 100  # Entries of the replication log. A sound copy is a few behind during a write.


class Replica(Struct, frozen=True):
    """One NATS server's copy of the stream."""

    server: str
    state: Literal["current", "lagging", "offline"]
    lag: int = 0  # How many entries of the replication log it is behind the leader.


class StreamInfo(Struct, frozen=True):
    """The stream's identity, size, limit and copies, as its leader gave them."""

    identity: str  # Differs if the stream is deleted and made again.
    simulated: bool
    last_sequence: int
    size_bytes: int
    limit_bytes: int
    leader_version: str = ""
    broker_time: float | None = None  # Unix seconds by the leader's clock, as it answered.
    restart_advice: str = ""  # Set while the server goes on compressing until it is restarted.
    producer: str = "CAS"
    replicas: tuple[Replica, ...] = ()  # The leader's copy is among them.


async def stream_info(bus: Bus) -> StreamInfo:
    return _info(bus, await bus.api(f"STREAM.INFO.{STREAM}"))


def check_server(bus: Bus, stream: StreamInfo | None = None) -> None:
    """Raise DiagnosedError if the connected server, or the stream's leader, is too old."""
    if not bus.connected:
        raise BrokerError(f"not connected to NATS at {bus.label}")
    own = bus.client.connected_server_version
    for version in (
        f"{own.major}.{own.minor}.{own.patch}",
        stream.leader_version if stream else "",
    ):
        if version and tuple(map(int, re.findall(r"\d+", version)[:3])) < _OLDEST_SERVER:
            raise DiagnosedError(
                f"a NATS server at {bus.label} is version {version}, which would lose or repeat "
                "records: exactly-once delivery needs 2.12.8 or later, and 2.15 is recommended",
                "old_server",
            )


async def check_readable(bus: Bus, stream: StreamInfo) -> None:
    """Raise BrokerError if the broker counts messages, and can give neither its first nor its last.

    It would store more, and then lose those too.
    """
    if stream.size_bytes and not (
        await bus.get(last_by_subj="dstec.>") or await bus.get(seq=1, next_by_subj="dstec.>")
    ):
        raise BrokerError(
            f"the broker at {bus.label} cannot read the messages that it has stored, as after a "
            "power cut with compression on: restart it, which may delete the stream, and then "
            "run `dstec backfill`"
        )


async def ensure_stream(bus: Bus) -> StreamInfo:
    """Make the stream, or check the one that is there and bring it in line with the settings.

    Only BrokerError is worth a retry.
    """
    try:
        check_server(bus)
    except DiagnosedError as error:
        raise DstecError(str(error)) from None
    settings = bus.settings
    sizes = {"num_replicas": settings.replicas, "max_bytes": settings.max_bytes}
    sizes = {key: int(value) for key, value in sizes.items() if value}
    try:
        answer = await bus.api(f"STREAM.INFO.{STREAM}")
    except JetStreamError as error:
        if error.code != NO_STREAM:
            raise
        metadata = {
            "dstec.id": uuid.uuid4().hex,
            "dstec.simulated": str(settings.simulated).lower(),
        }
        config = {"name": STREAM, "metadata": metadata, **_REQUIRED, **sizes}
        config["compression"] = "s2" if settings.compress and settings.replicas <= 1 else "none"
        answer = await bus.api(f"STREAM.CREATE.{STREAM}", config)
    config, info = answer["config"], _info(bus, answer)
    _check_stream(bus, config, info)
    compressed = config["compression"] != "none"
    if compressed and (not settings.compress or settings.replicas > config["num_replicas"]):
        info = await _stop_compressing(bus, config | sizes)
    else:
        if config | sizes != config:
            await bus.api(f"STREAM.UPDATE.{STREAM}", config | sizes)
        if settings.compress:
            await _compress(bus, config | sizes)
    if info.restart_advice:
        log.error("broker_restart_needed", cause=info.restart_advice)
    await check_readable(bus, info)
    return info


def _check_stream(bus: Bus, config: dict[str, Any], info: StreamInfo) -> None:
    """Raise DstecError if the stream cannot be used with these settings."""
    settings = bus.settings
    if wrong := [key for key, value in _REQUIRED.items() if config.get(key) != value]:
        wanted = ", ".join(f"{key} = {_REQUIRED[key]}" for key in wrong)
        raise DstecError(
            f"the stream {STREAM} at {bus.label} cannot give exactly-once delivery: it needs "
            f"{wanted}. Correct it, or delete it so that it is made anew"
        )
    if info.simulated != settings.simulated:
        kind = "simulated" if info.simulated else "real"
        raise DstecError(
            f"the stream at {bus.label} is for {kind} data, and real and simulated data never "
            "mix: change nats.simulated, or use another broker or data folder"
        )
    if settings.max_bytes != config["max_bytes"] and 0 < settings.max_bytes < 1.1 * info.size_bytes:
        raise DstecError(
            f"nats.max_bytes leaves no room over the {info.size_bytes:,} bytes that the stream "
            "holds, and the broker would delete checkpoints to meet it: raise it"
        )


async def mark_producer(bus: Bus, producer: str) -> None:
    """Note in the stream's metadata that its producer is not CAS.

    Releases before 1.2.0 would add CAS's files to it before they met a state that they cannot
    read. They do keep out of a simulated stream, so the key that they know calls it one.
    """
    config = (await bus.api(f"STREAM.INFO.{STREAM}"))["config"]
    metadata = config.get("metadata", {})
    if "dstec.producer" not in metadata:
        metadata |= {
            "dstec.producer": producer,
            "dstec.real": str(metadata.get("dstec.simulated") != "true").lower(),
            "dstec.simulated": "true",
        }
        await bus.api(f"STREAM.UPDATE.{STREAM}", config | {"metadata": metadata})


async def _stop_compressing(bus: Bus, config: dict[str, Any]) -> StreamInfo:
    """Turn compression off, and note in the stream which server has yet to restart."""
    metadata = config.get("metadata", {}) | {_STILL_COMPRESSING: bus.client.server_id}
    await bus.api(f"STREAM.UPDATE.{STREAM}", config | {"compression": "none", "metadata": metadata})
    hint = "each new record takes about five times the disk space"
    log.warning("stream_compression_off", cause=_RISK, hint=hint)
    await _restart_own_server(bus)
    return await stream_info(bus)


async def _compress(bus: Bus, config: dict[str, Any]) -> None:
    """Turn compression on, as the settings ask, and warn of its risk.

    A replicated stream is left alone. A member of a cluster that starts after a crash cuts its
    store back and replays its log, and in NATS 2.15.1 that can leave a compressed block unreadable.
    """
    compressed, cure = config["compression"] != "none", "set nats.compress = false"
    if config["num_replicas"] > 1:
        if compressed:
            hint = f"a crash can then damage a server's copy: {cure}"
            log.warning("replicated_stream_compressed", hint=hint)
        return
    log.warning("compression_unsafe", cause=f"nats.compress is on, and {_RISK}", hint=cure)
    if compressed:
        return
    try:
        await bus.api(f"STREAM.UPDATE.{STREAM}", config | {"compression": "s2"})
    except BrokerError as error:  # It only saves space, so it must not keep data waiting.
        log.warning("stream_not_compressed", cause=str(error))
        return
    log.info("stream_compressed", hint="it takes effect when the NATS server next starts")
    await _restart_own_server(bus)


async def _restart_own_server(bus: Bus) -> None:
    if bus.own_server:
        await bus.own_server.restart()
        await bus.connect(bus.settings.timeout)


def _info(bus: Bus, answer: dict[str, Any]) -> StreamInfo:
    metadata = answer["config"].get("metadata", {})
    advice = ""
    turned_off = answer["config"].get("compression") == "none"
    if turned_off and metadata.get(_STILL_COMPRESSING) == bus.client.server_id:
        advice = (
            f"compression has been turned off, since {_RISK}, but the broker goes on "
            f"compressing until it starts again: restart each NATS server at {bus.label}"
        )
    return StreamInfo(
        identity=metadata.get("dstec.id", ""),
        simulated=metadata.get("dstec.simulated") == "true"
        and metadata.get("dstec.real") != "true",
        last_sequence=answer["state"]["last_seq"],
        size_bytes=answer["state"]["bytes"],
        limit_bytes=max(0, answer["config"]["max_bytes"]),
        leader_version=metadata.get("_nats.ver", ""),
        broker_time=datetime.fromisoformat(answer["ts"]).timestamp() if "ts" in answer else None,
        restart_advice=advice,
        producer=metadata.get("dstec.producer", "CAS"),
        replicas=_replicas(answer.get("cluster", {}), answer["config"]["num_replicas"]),
    )


def _replicas(cluster: dict[str, Any], wanted: int) -> tuple[Replica, ...]:
    """Read the state of each copy from the `cluster` part of the stream's info."""
    # The name of a lone server is a random id unless it is configured, and changes at each start.
    found = [Replica(cluster.get("leader", "") if "name" in cluster else "broker", "current")]
    for peer in cluster.get("replicas", ()):
        lag, silent_s = peer.get("lag", 0), peer["active"] / NS
        never_heard = not (silent_s or peer["current"])
        if peer.get("offline") or never_heard or silent_s > _OFFLINE_AFTER_S:
            found.append(Replica(peer["name"], "offline", lag))
        else:
            found.append(Replica(peer["name"], "lagging" if lag > _USUAL_LAG else "current", lag))
    # A server that was removed from the cluster leaves a copy that no server holds.
    found += [Replica(f"unassigned-{n + 1}", "offline") for n in range(wanted - len(found))]
    return tuple(sorted(found, key=lambda each: each.server))

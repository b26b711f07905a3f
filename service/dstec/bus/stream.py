"""The stream's configuration, and the check that a server really honours it."""

import uuid
from typing import Any

import structlog
from msgspec import Struct

from dstec.bus.connection import NO_STREAM, Bus, JetStreamError
from dstec.bus.subjects import STREAM
from dstec.errors import BrokerError, DstecError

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
_COMPRESSED = {"compression": "s2"}


class StreamInfo(Struct, frozen=True):
    identity: str  # Differs if the stream is deleted and made again.
    simulated: bool
    last_sequence: int
    size_bytes: int
    limit_bytes: int


async def stream_info(bus: Bus) -> StreamInfo:
    return _info(await bus.api(f"STREAM.INFO.{STREAM}"))


async def ensure_stream(bus: Bus) -> StreamInfo:
    """Make the stream, or check the one that is there. Only BrokerError is worth a retry."""
    version = bus.client.connected_server_version
    if (version.major, version.minor) < (2, 12):
        raise DstecError(
            f"the NATS server at {bus.label} is version {version.major}.{version.minor}; "
            "exactly-once delivery needs the atomic batches of 2.12 or later"
        )
    settings = bus.settings
    sizes = {"num_replicas": settings.replicas, "max_bytes": settings.max_bytes}
    sizes = {key: value for key, value in sizes.items() if value}
    try:
        answer = await bus.api(f"STREAM.INFO.{STREAM}")
    except JetStreamError as error:
        if error.code != NO_STREAM:
            raise
        metadata = {
            "dstec.id": uuid.uuid4().hex,
            "dstec.simulated": str(settings.simulated).lower(),
        }
        config = {"name": STREAM, "metadata": metadata, **_REQUIRED, **_COMPRESSED, **sizes}
        answer = await bus.api(f"STREAM.CREATE.{STREAM}", config)
    config = answer["config"]
    if wrong := [key for key, value in _REQUIRED.items() if config.get(key) != value]:
        wanted = ", ".join(f"{key} = {_REQUIRED[key]}" for key in wrong)
        raise DstecError(
            f"the stream {STREAM} at {bus.label} cannot give exactly-once delivery: it needs "
            f"{wanted}. Correct it, or delete it so that it is made anew"
        )
    info = _info(answer)
    if info.simulated != settings.simulated:
        holds = "simulated" if info.simulated else "real"
        raise DstecError(
            f"the stream at {bus.label} holds {holds} data, and real and simulated data never "
            "mix: use another broker"
        )
    if settings.max_bytes != config["max_bytes"] and 0 < settings.max_bytes < 1.1 * info.size_bytes:
        raise DstecError(
            f"nats.max_bytes leaves no room over the {info.size_bytes:,} bytes that the stream "
            "holds, and the broker would delete checkpoints to meet it: raise it"
        )
    if any(config.get(key) != value for key, value in sizes.items()):
        await bus.api(f"STREAM.UPDATE.{STREAM}", {**config, **sizes})
    if config.get("compression") != _COMPRESSED["compression"]:
        await _compress(bus, config | sizes)
    return info


async def _compress(bus: Bus, config: dict[str, Any]) -> None:
    """The server accepts the change at once, but acts on it only after its next start."""
    try:
        await bus.api(f"STREAM.UPDATE.{STREAM}", config | _COMPRESSED)
    except BrokerError as error:  # It only saves space, so it must not keep data waiting.
        log.warning("stream_not_compressed", cause=str(error))
    else:
        log.info("stream_compressed", hint="it takes effect when each NATS server next starts")


def _info(answer: dict[str, Any]) -> StreamInfo:
    metadata = answer["config"].get("metadata", {})
    return StreamInfo(
        identity=metadata.get("dstec.id", ""),
        simulated=metadata.get("dstec.simulated") == "true",
        last_sequence=answer["state"]["last_seq"],
        size_bytes=answer["state"]["bytes"],
        limit_bytes=max(0, answer["config"]["max_bytes"]),
    )

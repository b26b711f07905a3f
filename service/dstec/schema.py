"""JSON Schema and AsyncAPI, generated from the message types."""

from typing import Any

import msgspec

from dstec.messages import TYPES, Message
from dstec.version import __version__

_ADDRESSES = {
    "record": "dstec.record.{product}.{satellite}.{prn}",
    "arc": "dstec.arc.{product}.{satellite}.{prn}",
    "retraction": "dstec.retraction.{product}.{satellite}.{prn}",
    "file": "dstec.file.{product}.{satellite}",
    "alert": "dstec.alert.{kind}.{key}",
    "score": "dstec.score.{map}",
    "activity": "dstec.activity.{zone}",
}
_PARAMETERS = {
    "product": "NRT or FIN.",
    "satellite": "Three characters, such as H2C.",
    "prn": "The beacon's label, such as L152.",
    "kind": "The kind of alert, such as data_gap.",
    "key": "What the alert is about.",
    "map": "The map's file name, with _ in place of anything but letters, digits and -.",
    "zone": "extratropical, high, middle or equatorial.",
}
_RULE = "An arc is the records of its highest revision, unless that revision is a retraction."


def json_schema() -> dict[str, Any]:
    """One schema that every message fits. Fields that it does not list are allowed."""
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "doris-dstec message",
        "description": _RULE,
        **msgspec.json.schema(Message),
    }


def asyncapi() -> dict[str, Any]:
    """An AsyncAPI 3 document, with a channel for each type of message."""
    payloads, schemas = msgspec.json.schema_components(
        TYPES.values(), ref_template="#/components/schemas/{name}"
    )
    channels, operations, messages = {}, {}, {}
    for (kind, message), payload in zip(TYPES.items(), payloads, strict=True):
        address = _ADDRESSES[kind]
        messages[kind] = {"name": kind, "summary": message.__doc__, "payload": payload}
        channels[kind] = {
            "address": address,
            "parameters": {
                name: {"description": text}
                for name, text in _PARAMETERS.items()
                if f"{{{name}}}" in address
            },
            "messages": {kind: {"$ref": f"#/components/messages/{kind}"}},
        }
        operations[f"send{kind.title()}"] = {
            "action": "send",
            "channel": {"$ref": f"#/channels/{kind}"},
            "messages": [{"$ref": f"#/channels/{kind}/messages/{kind}"}],
        }
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "doris-dstec",
            "version": __version__,
            "description": f"DORIS differential slant TEC, in the JetStream stream DSTEC. {_RULE}",
        },
        "defaultContentType": "application/json",
        "servers": {"local": {"host": "127.0.0.1:4222", "protocol": "nats"}},
        "channels": channels,
        "operations": operations,
        "components": {"messages": messages, "schemas": schemas},
    }

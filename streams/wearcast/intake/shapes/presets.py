"""This module holds the layouts of common producers, and detects which one sent a message.

A preset is a set of defaults for the `layout` setting, for a producer such as Telegraf or Debezium.
"""

from typing import Any

from wearcast.intake.formats.payloads.decoding import Message
from wearcast.intake.formats.payloads.sparkplug import NAMESPACE
from wearcast.intake.settings import Layout

_DEBEZIUM_METADATA = ("before", "source", "transaction", "ts_ms", "ts_us", "ts_ns")

PRESETS: dict[str, dict[str, Any]] = {
    "telegraf": {"unroll": ["metrics"], "time": ["timestamp"]},
    "connect": {"ignore": ["schema"]},
    "debezium": {
        "ignore": [
            "schema",
            *_DEBEZIUM_METADATA,
            *(f"payload.{key}" for key in _DEBEZIUM_METADATA),
        ],
        "where": {"op": ["c", "r", "u"]},
    },
    "opcua": {
        "asset": ["DataSetWriterName", "DataSetWriterId"],
        "time": ["SourceTimestamp", "ServerTimestamp", "Timestamp"],
        "quality": ["StatusCode.Code", "StatusCode", "Status.Code", "Status"],
    },
    "kepware": {
        "unroll": ["values"],
        "tag": ["values.id"],
        "value": ["values.v"],
        "time": ["values.t"],
        "quality": ["values.q"],
    },
    "sparkplug": {
        "unroll": ["metrics"],
        "ignore": ["metrics.properties", "metrics.metadata"],
        "asset": ["address", "kafka:key"],
        "asset_pattern": "**/{asset}",
        "tag": ["metrics.name"],
        "time": ["metrics.timestamp", "timestamp"],
        "value": [f"metrics.{key}" for key in ("value", "doubleValue", "floatValue", "intValue")],
        "pattern": ["{signal}"],
    },
}


def detect_preset(content: Any, message: Message) -> str | None:
    """Return the known producer, such as "telegraf", whose keys a decoded message has, or None.

    `content` is the decoded value of `message`, whose Kafka key helps to recognize Sparkplug.
    """
    first = _first_object(content)
    if "schema" in first and "payload" in first:
        return (
            "debezium" if {"op", "after"} <= _first_object(first["payload"]).keys() else "connect"
        )
    if "op" in first and "after" in first:
        return "debezium"
    if {"fields", "name"} <= _first_object(first.get("metrics", first)).keys():
        return "telegraf"
    if "Payload" in _first_object(first.get("Messages", first)):
        return "opcua"
    if {"id", "v", "t"} <= _first_object(first.get("values")).keys():
        return "kepware"
    is_addressed = "address" in first or (message[1] or b"").startswith(NAMESPACE.encode())
    return "sparkplug" if "metrics" in first and is_addressed and "time" not in first else None


def apply_preset(layout: Layout, detected: str | None) -> Layout:
    """Fill in the user's `layout` setting with the defaults for a producer such as Telegraf.

    The producer that was `detected` in the message wins over the one that `layout.preset` names.
    The `ignore` and `where` of the defaults and of the user are merged.
    """
    preset = detected or layout.preset
    explicit = layout.model_dump(exclude_defaults=True)
    defaults = PRESETS.get(preset or "", {})
    if "asset" in explicit:
        defaults = {key: value for key, value in defaults.items() if key != "asset_pattern"}
    merged = {
        "ignore": [*defaults.get("ignore", ()), *layout.ignore],
        "where": defaults.get("where", {}) | layout.where,
    }
    return layout.with_changes(**defaults | explicit | merged | {"preset": preset})


def _first_object(content: Any) -> dict[str, Any]:
    member = content[0] if type(content) is list and content else content
    return member if type(member) is dict else {}

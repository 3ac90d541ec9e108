"""This module decodes Sparkplug B, the Protobuf payload of industrial MQTT.

A node or device first sends a birth message, which gives each metric's name, type and numeric
alias. Its later messages may give only the alias, so births must be remembered.
"""

import contextlib
import functools
import re
from typing import Any

import orjson

from wearcast.intake import limits
from wearcast.intake.formats.payloads.errors import BadMessageError

# A payload starts with the Protobuf tag of its timestamp, of a metric, or of its sequence number.
FIRST_BYTES = b"\x08\x12\x18"
NAMESPACE = "spBv1.0"

_ADDRESS = re.compile(r"spBv1\.0([/._])(.+?)\1[ND](BIRTH|DATA|DEATH|CMD)\1(.+)")
# Name, number and type of the fields that are read, as the specification has them.
_METRIC_FIELDS = (
    *(("name", 1, "STRING"), ("alias", 2, "UINT64"), ("timestamp", 3, "UINT64")),
    *(("datatype", 4, "UINT32"), ("is_null", 7, "BOOL"), ("properties", 9, "Properties")),
    *(("int", 10, "UINT32"), ("long", 11, "UINT64"), ("float", 12, "FLOAT")),
    *(("double", 13, "DOUBLE"), ("boolean", 14, "BOOL"), ("string", 15, "STRING")),
)
_MESSAGES = {
    "Payload": (("timestamp", 1, "UINT64"), ("metrics", 2, "Metric")),
    "Metric": _METRIC_FIELDS,
    "Properties": (("keys", 1, "STRING"), ("values", 2, "Property")),
    "Property": (("int", 3, "UINT32"),),
}
_VALUE_FIELDS = ("double", "float", "int", "long", "boolean", "string")
# This gives the width of each signed data type. Signed integers are sent as unsigned ones.
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
# Older births are kept, because data that is read again after a rebirth needs the old aliases.
_MAX_BIRTHS = 3


def mqtt_topic_of(message: tuple[Any, ...], topic: str | None) -> str:
    """Return the MQTT topic of a Sparkplug message that was bridged to Kafka.

    A bridge puts it in the Kafka record's key, in a header, or in the name of the Kafka topic,
    `topic`. They are tried in that order.
    """
    headers = (value for _, value in (message[4] or ())) if len(message) > 4 else ()
    for candidate in (message[1], *headers):
        if candidate and candidate.startswith(NAMESPACE.encode()):
            return str(candidate.decode(errors="replace"))
    return topic or ""


class AliasTable:
    """Decodes Sparkplug messages, naming each metric's numeric alias as its birth message did."""

    def __init__(self) -> None:
        # Each node or device maps to its last births, as JSON: [[time, {alias: [name, type]}]].
        self.births: dict[str, bytes] = {}

    def learn(self, address: str, value: bytes) -> None:
        """Record the aliases of a birth message from the MQTT topic `address`. Ignore others."""
        sender, verb = _sender_and_verb(address)
        if verb != "BIRTH":
            return
        with contextlib.suppress(BadMessageError):
            payload = _parse(value)
            by_alias = {
                str(metric.alias): [metric.name, metric.datatype]
                for metric in payload.metrics
                if metric.HasField("alias") and isinstance(metric.name, str)
            }
            births = dict(_load_births(self.births.get(sender)))
            if by_alias or births:
                births[payload.timestamp] = by_alias
                self.births[sender] = orjson.dumps(sorted(births.items())[-_MAX_BIRTHS:])

    def decode(self, address: str, value: bytes) -> dict[str, Any]:
        """Decode a Sparkplug message to a dict of its `address` (MQTT topic) and its `metrics`.

        Each metric has a `name`, `timestamp`, `value` and `quality`. Aliases are resolved by the
        last birth at or before the message's time, or else by the newest birth. A birth is recorded
        first. Death and command messages give no metrics.
        """
        self.learn(address, value)
        sender, verb = _sender_and_verb(address)
        payload = _parse(value)
        births = _load_births(self.births.get(sender))
        earlier = [by_alias for time, by_alias in births if time <= payload.timestamp]
        by_alias = earlier[-1] if earlier else births[-1][1] if births else {}
        metrics = []
        for metric in payload.metrics if verb in ("BIRTH", "DATA", None) else ():
            name, datatype = by_alias.get(str(metric.alias), ("", 0))
            if not (name := metric.name or name):
                raise BadMessageError(
                    f"no birth message of {sender or 'its sender'} has named alias {metric.alias}. "
                    "Ask the edge node for a rebirth, and keep the MQTT topic as the record's key"
                )
            datatype = metric.datatype or (0 if metric.name else datatype)
            time = metric.timestamp or payload.timestamp
            metrics.append(
                {"name": str(name), "timestamp": time, **_value_and_quality(metric, datatype)}
            )
        return {"address": address, "metrics": metrics}


def _value_and_quality(metric: Any, datatype: int) -> dict[str, Any]:
    from wearcast.intake.formats.payloads.protobuf import shortest_float32

    field = None if metric.is_null else next(filter(metric.HasField, _VALUE_FIELDS), None)
    value: Any = getattr(metric, field) if field else None
    if field in ("int", "long") and (bits := _SIGNED_BITS.get(datatype)):
        value = (value + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)
    properties = dict(zip(metric.properties.keys, metric.properties.values, strict=False))
    is_good = "Quality" not in properties or properties["Quality"].int == 192
    return {"value": shortest_float32(value) if field == "float" else value, "quality": is_good}


def _sender_and_verb(address: str) -> tuple[str, str | None]:
    """Return `group/node[/device]` and the message type, such as `BIRTH`, of an MQTT topic."""
    match = _ADDRESS.fullmatch(address[:1000])
    return (f"{match[2]}/{match[4]}", match[3]) if match else ("", None)


@functools.lru_cache(maxsize=1 << 12)
def _load_births(stored: bytes | None) -> Any:
    return orjson.loads(stored or b"[]")


def _parse(value: bytes) -> Any:
    from google.protobuf.message import DecodeError

    try:
        payload = _payload_type().FromString(value)
    except DecodeError:
        raise BadMessageError("the message is neither JSON nor Sparkplug B") from None
    if len(payload.metrics) > limits.MAX_RECORDS:
        reason = f"the message has over {limits.MAX_RECORDS:,} metrics. Split it"
        raise BadMessageError(reason, "too_large")
    return payload


@functools.cache
def _payload_type() -> Any:
    """Build the Protobuf class of a Sparkplug payload, with only the fields that are read."""
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    descriptor = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for field_name, number, type_name in fields:
            is_list = name == "Properties" or field_name == "metrics"
            label = descriptor.LABEL_REPEATED if is_list else descriptor.LABEL_OPTIONAL
            field = message.field.add(name=field_name, number=number, label=label)
            if type_name in _MESSAGES:
                field.type, field.type_name = descriptor.TYPE_MESSAGE, f".{type_name}"
            else:
                field.type = getattr(descriptor, f"TYPE_{type_name}")
    added = descriptor_pool.DescriptorPool().AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(added.message_types_by_name["Payload"])

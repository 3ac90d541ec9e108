"""This module detects a Kafka message's wire format and decodes it to JSON-like values.

The first bytes tell JSON, Confluent's framing, Sparkplug B and Influx line protocol apart. A
message's Kafka metadata (key, timestamp, headers and topic) is offered as extra `kafka:` columns.
"""

import contextlib
from typing import TYPE_CHECKING, Any

import orjson

from wearcast.intake import limits
from wearcast.intake.formats.payloads import connect, influx, sparkplug
from wearcast.intake.formats.payloads.confluent import FramedDecoder, is_framed
from wearcast.intake.formats.payloads.errors import BadMessageError
from wearcast.intake.meaning.headers import KAFKA, KAFKA_KEY, KAFKA_TIME

if TYPE_CHECKING:
    from wearcast.intake.formats.payloads.registry import RegistryConfig

# A message is (offset, key, value), optionally followed by its timestamp in ms and its headers.
type Message = tuple[Any, ...]

_HEADER_PREFIX = f"{KAFKA}header:"


class PayloadDecoder:
    """A payload decoder turns Kafka messages in any supported format into JSON-like values.

    The decoder keeps what later messages depend on: the registry's schemas and Sparkplug's aliases.
    """

    def __init__(self, registry: RegistryConfig | None = None) -> None:
        self._framed = FramedDecoder(registry)
        self.aliases = sparkplug.AliasTable()

    def decode(self, message: Message, topic: str | None) -> Any:
        """Decode a message's value to dicts, lists and scalars.

        `topic` is None for Wearcast's own topic and for files. Raise `BadMessageError` if the
        message is at fault, and `DecoderUnavailableError` if it should be tried again later.
        """
        value = message[2]
        if not value:
            reason = "the message is empty (a tombstone). Send a `retired` event instead"
            raise BadMessageError(reason)
        if len(value) > limits.MAX_MESSAGE_BYTES:
            reason = f"the message is over {limits.MAX_MESSAGE_BYTES:,} bytes. Split it"
            raise BadMessageError(reason, "too_large")
        if value[0] not in b"{[":
            if is_framed(value):
                return self._framed.decode(value)
            if value[0] in sparkplug.FIRST_BYTES:
                return self.aliases.decode(sparkplug.mqtt_topic_of(message, topic), value)
            if influx.MESSAGE_START.match(value):
                return influx.decode(value)
        content = decode_json(value)
        # MQTT devices often send a bare number, under a topic that says what it is.
        return {"value": content} if topic and type(content) in (int, float) else content

    def learn_birth(self, message: Message, topic: str | None) -> None:
        """Record the metric aliases of a Sparkplug birth message. Ignore any other message."""
        value = message[2]
        if value and value[0] in sparkplug.FIRST_BYTES and len(value) <= limits.MAX_MESSAGE_BYTES:
            self.aliases.learn(sparkplug.mqtt_topic_of(message, topic), value)

    def metadata_cell(self, message: Message, topic: str | None, name: str) -> Any:
        """Return a message's value for a Kafka metadata column, such as `kafka:key`.

        Any `name` but that of the key, the timestamp or a header gives the topic.
        """
        if name == KAFKA_KEY:
            return self._key_text(message[1])
        if name == KAFKA_TIME:
            return message[3] if len(message) > 3 else None
        if name.startswith(_HEADER_PREFIX):
            headers = dict(message[4] or ()) if len(message) > 4 else {}
            return _as_text(headers.get(name.removeprefix(_HEADER_PREFIX)))
        return topic

    def _key_text(self, key: bytes | None) -> Any:
        """Decode a message's key to a scalar.

        Connect and Debezium wrap the key in an object, whose first value is taken.
        """
        if not key or key[0] not in b'\0{"':
            return _as_text(key)
        try:
            content = self._framed.decode(key) if is_framed(key) else decode_json(key)
        except BadMessageError:
            return int.from_bytes(key) if key[0] == 0 and len(key) in (4, 8) else _as_text(key)
        while isinstance(content, dict):
            content = content.get("payload", next(iter(content.values()), None))
        return None if isinstance(content, list) else content


def metadata_columns(message: Message) -> list[str]:
    """Return the names of the `kafka:` columns for a message's key, timestamp and headers."""
    names = [KAFKA_KEY] if message[1] else []
    if len(message) > 3:
        names += [KAFKA_TIME, *(_HEADER_PREFIX + name for name, _ in message[4] or ())]
    return names


def decode_json(value: bytes) -> Any:
    """Parse a JSON message, or raise `BadMessageError` with the reason.

    JSON text under the key `payload` is parsed too, and Kafka Connect's decimals become floats.
    """
    try:
        content = orjson.loads(value.decode().removeprefix("\ufeff"))
    except UnicodeDecodeError:
        raise BadMessageError(
            "the message is not UTF-8 text, nor Sparkplug B, nor in Confluent's framing"
        ) from None
    except orjson.JSONDecodeError as error:
        if b"NaN" in value or b"Infinity" in value:
            reason = "JSON has no NaN or Infinity. Write null for a missing value"
            raise BadMessageError(reason) from None
        raise BadMessageError(f"the message is not JSON: {error}") from None
    # Bridges from MQTT pass the device's own JSON on as text.
    inner = content.get("payload") if type(content) is dict else None
    if type(inner) is str and inner.startswith(("{", "[")):
        with contextlib.suppress(orjson.JSONDecodeError):
            content["payload"] = orjson.loads(inner)
    elif type(inner) is dict and connect.DECIMAL_TYPE_NAME.encode() in value:
        connect.restore_decimals(content.get("schema"), inner)
    return content


def _as_text(content: bytes | None) -> str | None:
    return None if content is None else content.decode(errors="replace")

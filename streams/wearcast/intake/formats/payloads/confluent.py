"""This module decodes messages in Confluent's wire format, with schemas from a schema registry.

A framed message is a zero byte, a 4-byte schema id, and then an Avro, Protobuf or JSON body.
"""

import contextlib
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import orjson

from wearcast.intake.formats.payloads.errors import BadMessageError

if TYPE_CHECKING:
    from wearcast.intake.formats.payloads.registry import RegistryConfig

_FRAME_BYTES = 5
_MAX_SCHEMAS = 4096
# A schema that is unknown or unusable is not requested again for this long.
_RETRY_AFTER_S = 30.0


def is_framed(value: bytes) -> bool:
    """Return whether a message starts with Confluent's zero byte and schema id."""
    return len(value) > _FRAME_BYTES and value[0] == 0


class FramedDecoder:
    """A framed decoder reads messages in Confluent's wire format, and caches a decoder per schema.

    A schema never changes under its id, so each is fetched once. A new version has a new id.
    """

    def __init__(self, config: RegistryConfig | None) -> None:
        self._config = config
        self._decoders: dict[int, Callable[[bytes], Any]] = {}
        self._failures: dict[int, tuple[float, str, str]] = {}

    def decode(self, value: bytes) -> Any:
        """Decode a Confluent-framed message to JSON-like values, fetching its schema if needed."""
        schema_id, body = int.from_bytes(value[1:_FRAME_BYTES]), value[_FRAME_BYTES:]
        if schema_id not in self._decoders:
            # JSON needs no schema to be read.
            with contextlib.suppress(orjson.JSONDecodeError):
                if body[0] in b"{[":
                    return orjson.loads(body)
            self._fetch(schema_id)
        try:
            return self._decoders[schema_id](body)
        except BadMessageError:
            raise
        except Exception as error:  # The libraries raise many error types on corrupt bytes.
            reason = f"the message does not fit its schema, {schema_id} ({type(error).__name__})"
            raise BadMessageError(reason) from None

    def _fetch(self, schema_id: int) -> None:
        """Build and cache the decoder for a schema. A failure is cached for `_RETRY_AFTER_S`."""
        retry_at, reason, code = self._failures.get(schema_id, (0.0, "", ""))
        if time.monotonic() < retry_at:
            raise BadMessageError(reason, code)
        if len(self._decoders) + len(self._failures) >= _MAX_SCHEMAS:
            self._decoders, self._failures = {}, {}
        try:
            self._decoders[schema_id] = self._make_decoder(schema_id)
        except BadMessageError as error:
            self._failures[schema_id] = time.monotonic() + _RETRY_AFTER_S, str(error), error.code
            raise

    def _make_decoder(self, schema_id: int) -> Callable[[bytes], Any]:
        if self._config is None:
            raise BadMessageError(
                f"the message is Avro or Protobuf in Confluent's framing, with schema {schema_id}. "
                "Give --schema-registry URL"
            )
        from wearcast.intake.formats.payloads.registry import RegistryClient

        registry = RegistryClient(self._config)
        schema = registry.schema(schema_id)
        if schema.get("schemaType") == "JSON":
            return orjson.loads
        if schema.get("schemaType") == "PROTOBUF":
            from wearcast.intake.formats.payloads import protobuf

            return protobuf.make_decoder(registry, schema_id, schema)
        from wearcast.intake.formats.payloads import avro

        return avro.make_decoder(schema["schema"], registry.references(schema))

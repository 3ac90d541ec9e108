"""This module decodes Avro with the writer's own schema, so any version of a schema can be read."""

import datetime
import decimal
import io
import json
import math
from collections.abc import Callable
from typing import Any

import fastavro
import numpy as np

from wearcast.intake import limits
from wearcast.intake.formats.payloads.errors import BadMessageError
from wearcast.intake.formats.table import cell_text


def make_decoder(text: str, references: dict[str, str]) -> Callable[[bytes], Any]:
    """Return a function that decodes an Avro message body to JSON-like values.

    `text` is the writer's schema, and `references` holds the schemas that it imports, dependencies
    first. Raise `BadMessageError` if the schema is invalid or could take unbounded work to decode.
    """
    named: dict[str, Any] = {}
    try:
        for source in (*references.values(), text):
            schema = fastavro.parse_schema(json.loads(source), named)
    except Exception as error:  # fastavro has no single exception class for a bad schema.
        raise BadMessageError(f"its Avro schema cannot be read: {error}") from None
    _SchemaChecker(named).consumes_bytes(schema, 0)
    has_float32 = any('"float"' in source for source in (*references.values(), text))

    def decode(body: bytes) -> Any:
        return _as_json(fastavro.schemaless_reader(io.BytesIO(body), schema), has_float32)

    return decode


class _SchemaChecker:
    """The checker refuses schemas under which a few bytes could take unbounded time or stack."""

    def __init__(self, named: dict[str, Any]) -> None:
        self._named = named
        self._seen: dict[tuple[str, int], bool] = {}

    def consumes_bytes(self, schema: Any, depth: int) -> bool:
        """Return whether a value of this Avro type takes up any bytes when encoded.

        Raise `BadMessageError` if the type is recursive, too deep, or a list of zero-byte items.
        """
        if depth > limits.MAX_NESTING:
            reason = f"its Avro schema is recursive, or nested more than {limits.MAX_NESTING} deep"
            raise BadMessageError(reason, "too_large")
        if isinstance(schema, list):
            return bool([self.consumes_bytes(member, depth) for member in schema])
        if isinstance(schema, str):
            if schema in self._named and (schema, depth) not in self._seen:
                self._seen[schema, depth] = self.consumes_bytes(self._named[schema], depth)
            return self._seen.get((schema, depth), schema != "null")
        if "fields" in schema:
            return (
                sum(self.consumes_bytes(member["type"], depth + 1) for member in schema["fields"])
                > 0
            )
        if "values" in schema:
            self.consumes_bytes(schema["values"], depth + 1)
        if "items" in schema and not self.consumes_bytes(schema["items"], depth + 1):
            raise BadMessageError("its Avro schema has a list of nothing", "too_large")
        return bool(schema["type"] != "null" and schema.get("size") != 0)


def _as_json(value: Any, has_float32: bool) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(member, has_float32) for key, member in value.items()}
    if isinstance(value, list):
        return [_as_json(member, has_float32) for member in value]
    if isinstance(value, float):
        # Shorten a 32-bit float to its decimal form, so that 41.2 stays 41.2.
        is_float32 = has_float32 and abs(value) < 1e38 and float(np.float32(value)) == value
        return None if math.isnan(value) else float(str(np.float32(value))) if is_float32 else value
    if isinstance(value, decimal.Decimal):
        return float(value)
    if isinstance(value, datetime.date | datetime.time):
        return cell_text(value)
    return value if isinstance(value, int | str | None) else str(value)

"""This module restores the decimal numbers in Kafka Connect's JSON.

Connect writes a decimal as an unscaled integer in base64, and puts its scale in the schema.
"""

import base64
import contextlib
from typing import Any

from wearcast.intake import limits

DECIMAL_TYPE_NAME = "org.apache.kafka.connect.data.Decimal"
_MAX_DECIMAL_CHARACTERS = 64


def restore_decimals(schema: Any, value: Any, depth: int = 0) -> Any:
    """Replace Kafka Connect's base64 decimals in `value` with floats, in place, and return it.

    A value that does not match its schema is left unchanged, to be rejected later if it is needed.
    """
    with contextlib.suppress(AttributeError, KeyError, TypeError, ValueError):
        if schema.get("name") == DECIMAL_TYPE_NAME and len(value) <= _MAX_DECIMAL_CHARACTERS:
            unscaled = int.from_bytes(base64.b64decode(value, validate=True), signed=True)
            return float(f"{unscaled}e{-int(schema['parameters']['scale'])}") if value else None
        for field in schema["fields"] if depth < limits.MAX_NESTING else ():
            if (name := field["field"]) in value:
                value[name] = restore_decimals(field, value[name], depth + 1)
    return value

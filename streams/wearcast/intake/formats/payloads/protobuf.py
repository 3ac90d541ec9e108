"""This module decodes Protobuf with the writer's own schema from the schema registry.

The registry holds a schema as `.proto` source or as a compiled descriptor. Source is compiled with
the optional `grpc_tools` package. Failing that, the registry is asked for the compiled form.
"""

import base64
import binascii
import importlib
import importlib.util
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from wearcast.intake import limits
from wearcast.intake.formats.payloads.errors import BadMessageError, DecoderUnavailableError

if TYPE_CHECKING:
    from wearcast.intake.formats.payloads.registry import RegistryClient

_MAIN_FILE = "wearcast_main.proto"
_COMPILED_QUERY = "?format=serialized"
_WELL_KNOWN_FILES = ("any", "descriptor", "duration", "empty", "struct", "timestamp", "wrappers")


def shortest_float32(value: float) -> float:
    """Return the shortest decimal that equals a 32-bit float, so that 41.2 stays 41.2."""
    return float(str(np.float32(value)))


def make_decoder(
    registry: RegistryClient, schema_id: int, schema: dict[str, Any]
) -> Callable[[bytes], Any]:
    """Return a function that decodes a Protobuf message body to JSON-like values.

    `schema` is the registry's answer for `schema_id`. Raise `DecoderUnavailableError` if the
    compiler is needed but not installed, and `BadMessageError` if the schema does not compile.
    """
    sources = registry.references(schema) | {_MAIN_FILE: schema["schema"]}
    files = _parse_compiled(sources) or _compile(sources)
    if not files:
        schema = registry.schema(schema_id, _COMPILED_QUERY)
        files = _parse_compiled(
            registry.references(schema, _COMPILED_QUERY) | {_MAIN_FILE: schema["schema"]}
        )
    if not files and not importlib.util.find_spec("grpc_tools"):
        raise DecoderUnavailableError(
            f"The registry gives Protobuf schema {schema_id} as source alone. "
            "Install the compiler: pip install 'wearcast[protobuf]'."
        )
    if not files:
        raise BadMessageError(f"its Protobuf schema, {schema_id}, does not compile")
    pool, main = _build_pool(files), files[-1]

    def decode(body: bytes) -> Any:
        indices, start = _message_indices(body)
        names, choices = [main.package] * bool(main.package), main.message_type
        for index in indices:
            names.append(choices[index].name)
            choices = choices[index].nested_type
        message_type = message_factory.GetMessageClass(pool.FindMessageTypeByName(".".join(names)))
        return _as_json(message_type.FromString(body[start:]), 1)

    return decode


def _parse_compiled(sources: dict[str, str]) -> list[Any]:
    """Parse base64 file descriptors. Return an empty list if any text is not one."""
    files = []
    for name, text in sources.items():
        try:
            file = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text, None, True))
        except binascii.Error, ValueError, DecodeError:
            return []
        file.name = name
        files.append(file)
    return files


def _compile(sources: dict[str, str]) -> list[Any]:
    """Compile `.proto` sources to file descriptors. Return an empty list on failure."""
    if not importlib.util.find_spec("grpc_tools"):
        return []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        for path, text in sources.items():
            target = (folder / path).resolve()
            if target.is_relative_to(folder) and not path.startswith("google/protobuf/"):
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_text(text, encoding="utf-8")
        options = "-I.", "--include_imports", "--descriptor_set_out=compiled", _MAIN_FILE
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", *options]
        if subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode:
            return []
        compiled = (folder / "compiled").read_bytes()
    return list(descriptor_pb2.FileDescriptorSet.FromString(compiled).file)


def _build_pool(files: list[Any]) -> Any:
    pool, names = descriptor_pool.DescriptorPool(), set()
    for name in _WELL_KNOWN_FILES:
        known = importlib.import_module(f"google.protobuf.{name}_pb2").DESCRIPTOR
        pool.AddSerializedFile(known.serialized_pb)
        names.add(known.name)
    for file in files:
        if file.name not in names:
            # The registry leaves out its own `confluent/meta.proto`, which only adds options.
            file.dependency[:] = [imported for imported in file.dependency if imported in names]
            try:
                pool.AddSerializedFile(file.SerializeToString())
            except TypeError as error:
                raise BadMessageError(f"its Protobuf schema cannot be used: {error}") from None
            names.add(file.name)
    return pool


def _message_indices(body: bytes) -> tuple[list[int], int]:
    """Read the zigzag varints that locate a message's type among its file's nested types.

    Return those indices, and the offset at which the encoded message begins.
    """
    numbers: list[int] = []
    number = shift = 0
    for bytes_read, byte in enumerate(body[: 4 * limits.MAX_NESTING], start=1):
        number, shift = number | (byte & 127) << shift, shift + 7
        if byte < 128:
            numbers.append(number >> 1)
            number = shift = 0
            if len(numbers) > numbers[0]:
                return numbers[1:] or [0], bytes_read
    raise BadMessageError("the message does not say which Protobuf type it is")


def _as_json(message: Any, depth: int) -> Any:
    descriptor = message.DESCRIPTOR
    if depth > limits.MAX_NESTING:
        reason = f"the message is nested more than {limits.MAX_NESTING} deep"
        raise BadMessageError(reason, "too_large")
    if descriptor.full_name == "google.protobuf.Timestamp":
        return message.ToJsonString()
    content: dict[str, Any] = {}
    for field in descriptor.fields:
        value = getattr(message, field.name)
        if field.message_type and field.message_type.GetOptions().map_entry:
            inner = field.message_type.fields_by_name["value"]
            content[field.name] = {
                str(k): _field_value(inner, value[k], depth) for k in _check_length(value)
            }
        elif field.is_repeated:
            members = _check_length(value) if field.message_type else value
            content[field.name] = [_field_value(field, member, depth) for member in members]
        # A field without presence tracking is not sent when it is 0, but that 0 is a value.
        elif not field.has_presence or message.HasField(field.name):
            content[field.name] = _field_value(field, value, depth)
        elif not field.message_type:
            content[field.name] = None
    is_wrapper = descriptor.file.name == "google/protobuf/wrappers.proto"
    return content["value"] if is_wrapper else content


def _check_length(members: Any) -> Any:
    if len(members) > limits.MAX_RECORDS:
        reason = f"the message has a list of over {limits.MAX_RECORDS:,} objects. Split it"
        raise BadMessageError(reason, "too_large")
    return members


def _field_value(field: Any, value: Any, depth: int) -> Any:
    if field.message_type:
        return _as_json(value, depth + 1)
    if field.enum_type:
        named = field.enum_type.values_by_number.get(value)
        return named.name if named else value
    if field.type == field.TYPE_FLOAT:
        return shortest_float32(value)
    return value.hex() if isinstance(value, bytes) else value

"""These tests read Avro, Protobuf and JSON that Confluent's own serializers wrote."""

import json
import random
import shutil
import ssl
import subprocess
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format
from google.protobuf import timestamp_pb2 as well_known

from tests.intake.helpers import flatten
from tests.intake.producers import encoded, field
from tests.intake.registry import MockRegistry
from wearcast.config import make_monitor
from wearcast.intake.messages import DecoderUnavailableError, MessageReader

STAMP = datetime(2026, 1, 5, 10, tzinfo=UTC)
TIME = STAMP.timestamp()
CONTEXT = SerializationContext("scada", MessageField.VALUE)
PROTO = """
name: "scada.proto" package: "farm" syntax: "proto3" dependency: "google/protobuf/timestamp.proto"
message_type { name: "Other" }
message_type { name: "Outer" nested_type { name: "Reading"
  field { name: "turbine" number: 1 type: TYPE_STRING }
  field { name: "ts" number: 2 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
  field { name: "temperature" number: 3 type: TYPE_FLOAT }
  field { name: "rpm" number: 4 type: TYPE_DOUBLE }
} }
"""


@pytest.fixture
def registry():
    with MockRegistry() as running:
        yield running


def make_reader(registry, username=None, password=None, tls=None):
    access = SimpleNamespace(url=registry.url, tls=tls, username=username, password=password)
    return MessageReader([make_monitor("bearing")], access)


def read_values(reader, *values):
    return flatten([reader.read(("scada", 0), encoded(values))])


def avro_schema(**types):
    stamp = {"type": "long", "logicalType": "timestamp-millis"}
    fields = {"turbine": "string", "ts": stamp} | types
    named = [{"name": name, "type": avro_type} for name, avro_type in fields.items()]
    return json.dumps({"type": "record", "name": "Reading", "fields": named})


def avro(registry, values, **types):
    serialize = AvroSerializer(SchemaRegistryClient({"url": registry.url}), avro_schema(**types))
    return serialize({"turbine": "T01", "ts": STAMP, **values}, CONTEXT)


def protobuf(registry):
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(well_known.DESCRIPTOR.serialized_pb)
    file = text_format.Parse(PROTO, descriptor_pb2.FileDescriptorProto())
    pool.AddSerializedFile(file.SerializeToString())
    reading = message_factory.GetMessageClass(pool.FindMessageTypeByName("farm.Outer.Reading"))
    serialize = ProtobufSerializer(reading, SchemaRegistryClient({"url": registry.url}))
    return serialize(reading(turbine="T01", ts={"seconds": int(TIME)}, temperature=41.2), CONTEXT)


def test_avro_is_read_as_its_schema_evolves_and_each_schema_is_fetched_once(registry):
    old = avro(registry, {"temperature": 41.2}, temperature="float")
    new = avro(registry, {"rpm": 9.5, "power": None}, rpm="double", power=["null", "double"])
    registry.requests.clear()
    result = read_values(make_reader(registry), old, new, old)
    assert [values for _, values in result.only] == [
        {"temperature": 41.2},
        {"rpm": 9.5},
        {"temperature": 41.2},
    ]
    assert result.times == [TIME] * 3
    assert registry.requests == ["/schemas/ids/1", "/schemas/ids/2"]


def test_protobuf_keeps_the_zero_that_is_not_sent(registry):
    result = read_values(make_reader(registry), protobuf(registry))
    assert result.rows == {"T01": [(TIME, {"temperature": 41.2, "rpm": 0})]}


def test_protobuf_source_is_compiled_with_what_it_imports(registry):
    inner = (
        'syntax = "proto3"; message Values { optional double rpm = 1; optional double power = 2; }'
    )
    outer = 'syntax = "proto3"; import "a/values.proto"; '
    outer += "message Reading { string turbine = 1; int64 ts = 2; Values values = 3; }"
    registry.add("a/values", {"schemaType": "PROTOBUF", "schema": inner})
    references = [{"name": "a/values.proto", "subject": "a/values", "version": 1}]
    registry.add("scada", {"schemaType": "PROTOBUF", "schema": outer, "references": references})
    body = field(1, b"T01") + field(2, int(TIME)) + field(3, field(1, 9.5))
    assert read_values(make_reader(registry), b"\0\0\0\0\2\0" + body).only == [(TIME, {"rpm": 9.5})]


def test_json_needs_no_registry_and_the_others_ask_for_one(registry):
    schema = json.dumps({"title": "Reading", "type": "object"})
    serialize = JSONSerializer(schema, SchemaRegistryClient({"url": registry.url}))
    framed = serialize({"asset": "T01", "ts": TIME, "rpm": 9}, CONTEXT)
    result = read_values(MessageReader([make_monitor("bearing")]), framed, avro(registry, {}))
    assert result.only == [(TIME, {"rpm": 9})]
    assert "with schema 2. Give --schema-registry" in result.rejected[0]["reason"]


@pytest.mark.parametrize("status", [401, 404, 429, 500, 503])
def test_a_registry_that_fails_rejects_nothing(registry, status):
    message, reader = avro(registry, {"rpm": 9.5}, rpm="double"), make_reader(registry)
    registry.failure = status
    with pytest.raises(DecoderUnavailableError, match=str(status)):
        read_values(reader, message)
    registry.failure = None
    assert read_values(reader, message).only == [(TIME, {"rpm": 9.5})]


def test_a_login_is_sent_and_an_unknown_schema_is_rejected(registry):
    message = avro(registry, {"rpm": 9.5}, rpm="double")
    registry.login = "ada:secret"
    with pytest.raises(DecoderUnavailableError, match="check the user and the password"):
        read_values(make_reader(registry, "ada", "wrong"), message)
    result = read_values(make_reader(registry, "ada", "secret"), message, b"\0\0\0\0\x09abc")
    assert (len(result.only), result.rejections) == (1, [("bad_message", 1)])
    assert "has no schema 9" in result.rejected[0]["reason"]


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_registry_over_tls_must_be_trusted(registry, tmp_path):
    message = avro(registry, {"rpm": 9.5}, rpm="double")
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(request.split(), cwd=tmp_path, check=True, capture_output=True)
    served = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    served.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    with MockRegistry(tls=served) as secure:
        secure.schemas = registry.schemas
        with pytest.raises(DecoderUnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
            read_values(make_reader(secure), message)
        trusting = ssl.create_default_context(cafile=tmp_path / "cert.pem")
        assert read_values(make_reader(secure, tls=trusting), message).only == [
            (TIME, {"rpm": 9.5})
        ]


@pytest.mark.parametrize("unbounded", [["null", "Reading"], {"type": "array", "items": "null"}])
def test_an_avro_schema_with_no_bound_on_its_work_is_refused(registry, unbounded):
    registry.add("scada", {"schema": avro_schema(more=unbounded)})
    assert read_values(make_reader(registry), b"\0\0\0\0\1\0\0\xfe\xff\xff\x7f").rejections == [
        ("too_large", 0)
    ]


def test_damaged_bodies_are_rejected_and_never_raise(registry):
    generator, reader = random.Random(2), make_reader(registry)
    intact = [avro(registry, {"rpm": 9.5}, rpm="double"), protobuf(registry)]
    damaged = []
    for message in intact * 200:
        cut = generator.randrange(5, len(message))
        damaged.append(message[:cut] + generator.randbytes(2) + message[cut + 3 :])
    result = read_values(reader, *damaged)
    used = {offset for offsets in result.positions.values() for offset in offsets}
    assert used | {offset for _, offset in result.rejections} == set(range(400))

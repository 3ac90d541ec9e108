"""This test reads messages that Kafka Connect's own JsonConverter wrote."""

import shutil
import subprocess

import pytest

from deploy.local_kafka import KAFKA_VERSION
from tests.intake.helpers import flatten
from tests.intake.producers import encoded
from wearcast.config import make_monitor
from wearcast.intake.messages import MessageReader

POM = f"""<project><modelVersion>4.0.0</modelVersion>
<groupId>wearcast</groupId><artifactId>connect-test</artifactId><version>1</version>
<dependencies><dependency><groupId>org.apache.kafka</groupId><artifactId>connect-json</artifactId>
<version>{KAFKA_VERSION}</version></dependency></dependencies></project>"""
PROGRAM = """
import java.math.BigDecimal;
import java.util.*;
import org.apache.kafka.connect.data.*;
import org.apache.kafka.connect.json.JsonConverter;

class Write {
  public static void main(String[] arguments) {
    Schema schema = SchemaBuilder.struct().field("ts", Timestamp.SCHEMA)
        .field("temperature", Schema.OPTIONAL_FLOAT64_SCHEMA).field("rpm", Schema.FLOAT32_SCHEMA)
        .field("ambient", Decimal.schema(2)).build();
    Struct row = new Struct(schema).put("ts", new java.util.Date(1767607200000L))
        .put("rpm", 14.8f).put("ambient", new BigDecimal("-6.25"));
    for (String format : List.of("BASE64", "NUMERIC", "plain")) {
      JsonConverter converter = new JsonConverter();
      boolean isPlain = format.equals("plain");
      String decimals = isPlain ? "NUMERIC" : format;
      converter.configure(Map.of("schemas.enable", !isPlain, "decimal.format", decimals), false);
      byte[] key = converter.fromConnectData("scada", Schema.STRING_SCHEMA, "T01");
      byte[] value = converter.fromConnectData("scada", schema, row);
      System.out.println(new String(key) + "\\t" + new String(value));
    }
  }
}
"""


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("mvn") and shutil.which("javac")), reason="needs Maven")
def test_with_and_without_schemas(tmp_path):
    (tmp_path / "pom.xml").write_text(POM)
    (tmp_path / "Write.java").write_text(PROGRAM)
    fetch = [shutil.which("mvn"), "-q", "-B", "dependency:copy-dependencies"]
    subprocess.run(fetch, cwd=tmp_path, check=True)
    command = ["java", "-cp", "target/dependency/*", "Write.java"]
    lines = subprocess.check_output(command, cwd=tmp_path).splitlines()
    messages = encoded(tuple(line.split(b"\t")) for line in lines)
    result = flatten([MessageReader([make_monitor("bearing")]).read(("scada", 0), messages)])
    assert result.rows == {"T01": [(1767607200, {"ambient": -6.25, "rpm": 14.8})] * 3}

"""Tests the connection options and the logging, with no broker."""

import asyncio
import logging
import socket
import subprocess
import sys

import orjson
import pytest
import typer
from typer.testing import CliRunner

from wearcast.cli.common.connection import with_connection
from wearcast.errors import UsageError, WearcastError
from wearcast.kafka.client.connection import Connection

SECRET = "s3cret-word"
BROKER = ("--broker", "127.0.0.1:9092")
OAUTH = ("--sasl=oauthbearer", "--username=a", "--password-file", __file__)


def parse(*arguments, **variables):
    made = []

    @with_connection
    def command(connection: Connection):
        made.append(connection)

    app = typer.Typer()
    app.command()(command)
    CliRunner().invoke(app, list(map(str, arguments)), env=variables, catch_exceptions=False)
    return made[0]


def test_options_come_from_variables_and_flags_win():
    connection = parse(
        "--prefix=flag",
        WEARCAST_BROKER="127.0.0.1:1, [::1]:2",
        WEARCAST_PREFIX="variable",
        WEARCAST_TLS="true",
        WEARCAST_SASL="scram-sha-512",
        WEARCAST_USERNAME="ann",
        WEARCAST_PASSWORD=SECRET,
    )
    options = connection.client_options()
    assert options["bootstrap_servers"] == ["127.0.0.1:1", "[::1]:2"]
    assert options["security_protocol"] == "SASL_SSL"
    assert options["sasl_plain_password"] == SECRET
    assert options["ssl_context"].check_hostname
    assert connection.topic("alarms") == "flag.alarms"
    assert SECRET not in f"{connection} {connection!r}"


def test_a_password_file_loses_only_its_line_ending(tmp_path):
    (tmp_path / "password").write_bytes(b" pass word \r\n")
    login = ("--sasl=plain", "--username=ann", "--password-file", tmp_path / "password")
    assert parse(*BROKER, *login).login.password == " pass word "


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "--broker HOST:PORT or WEARCAST_BROKER"),
        (("--broker", "localhost"), "takes HOST:PORT"),
        (("--broker", "localhost:70000"), "takes HOST:PORT"),
        (("--broker", "a..b:1"), "not a host name"),
        (("--broker", f"ann:{SECRET}@localhost:9092"), "no user name or password"),
        ((*BROKER, "--prefix", "my fleet"), "cannot begin a topic's name"),
        ((*BROKER, "--username", "ann"), "needs --sasl and a password"),
        ((*BROKER, "--sasl=scram", "--username=a", "--password-file", __file__), "scram-sha-256"),
        ((*BROKER, "--token-url=https://a"), "need --sasl oauthbearer"),
        ((*BROKER, *OAUTH), "also needs --token-url"),
        ((*BROKER, *OAUTH, f"--token-url=https://a:{SECRET}@b"), "no name or password"),
        ((*BROKER, *OAUTH, "--token-url=file:///token"), "http or https"),
        ((*BROKER, *OAUTH, "--token-url=https://a", "--sasl-extensions=a"), "KEY=VALUE"),
        ((*BROKER, "--password-file", "absent"), "Cannot read --password-file"),
        ((*BROKER, "--tls-ca", "absent"), "--tls-ca absent: No such file"),
        ((*BROKER, "--tls-ca", __file__), "holds no PEM certificate"),
        ((*BROKER, "--tls-cert", __file__), "not a matching pair"),
        ((*BROKER, "--tls-key", __file__), "needs --tls-cert"),
    ],
)
def test_wrong_options_name_their_remedy(arguments, message):
    with pytest.raises(UsageError, match=message) as raised:
        parse(*arguments)
    assert SECRET not in str(raised.value)


def test_an_unreachable_broker_is_reported_once_however_often_it_is_tried(caplog):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        connection = Connection((f"127.0.0.1:{closed.getsockname()[1]}",))
        with pytest.raises(WearcastError, match="Gave up"):
            asyncio.run(connection.wait_until_reachable(timeout_s=1))
    (warning,) = [record for record in caplog.records if record.levelno >= logging.WARNING]
    assert f"Cannot reach Kafka at {connection}: nothing answers" in warning.message


def test_logs_are_json_without_a_librarys_repeats_or_its_debug_output():
    program = """
import logging
from wearcast.kafka.client.logs import configure_logging
configure_logging("debug")
logging.getLogger("aiokafka.conn").debug("a request with the password in it")
for attempt in range(50):
    logging.getLogger("aiokafka").error("Unable to connect, attempt %d", attempt)
try:
    1 / 0
except ZeroDivisionError:
    logging.getLogger("wearcast.kafka").exception("two\\nlines", extra={"partitions": (1, 2)})
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    library, own = map(orjson.loads, result.stderr.splitlines())
    assert library["message"] == "Unable to connect, attempt 0"
    assert (own["level"], own["message"], own["partitions"]) == ("error", "two\nlines", [1, 2])
    assert "ZeroDivisionError" in own["exception"]


def test_retries_show_only_when_they_persist_outside_an_announced_outage():
    program = """
import logging
from wearcast.kafka.client.logs import OUTAGE, configure_logging
configure_logging()
def log(name, second, **fields):
    fields |= {"name": name, "msg": "at %d", "args": (second,), "levelno": logging.ERROR}
    logging.root.handle(logging.makeLogRecord(fields | {"created": 1e9 + second}))
for second in range(0, 400, 10):
    if second in (100, 300):
        log("wearcast", second, **{OUTAGE: second == 100})
    log("aiokafka", second)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    shown = [orjson.loads(line)["message"] for line in result.stderr.splitlines()]
    assert shown == ["at 30", "at 90", "at 100", "at 300", "at 330", "at 390"]

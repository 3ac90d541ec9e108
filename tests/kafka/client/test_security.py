"""Tests TLS and SASL against an Apache Kafka that demands them."""

import asyncio
import base64
import http.server
import os
import ssl
import subprocess
import sys
import threading
import time
import types
import urllib.parse
from typing import NamedTuple

import orjson
import pytest

from deploy.local_kafka import free_port
from tests.kafka import fleet
from tests.kafka.client.test_connection import parse
from tests.kafka.cluster import Cluster
from tests.support import wearcast
from wearcast.errors import UsageError, WearcastError
from wearcast.kafka.client.connection import Connection, make_tls_context
from wearcast.kafka.client.logins import ClientCredentials, Login
from wearcast.kafka.client.publish import send

PASSWORD = "correct-horse-battery"


class Secured(NamedTuple):
    kafka: object
    sasl_address: str
    mutual_address: str
    folder: object

    def tls(self, authority="authority", certificate=None):
        own = certificate and self.folder / f"{certificate}.pem"
        return make_tls_context(self.folder / f"{authority}.crt", own, None)


def make_certificate(openssl, folder, name, *options):
    """Write NAME.crt, NAME.key, and both together as NAME.pem."""
    key, certificate = folder / f"{name}.key", folder / f"{name}.crt"
    request = [openssl, "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
    command = [*request, "-keyout", key, "-out", certificate, *options]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    (folder / f"{name}.pem").write_text(key.read_text() + certificate.read_text())


@pytest.fixture(scope="module")
def secured(start_kafka, need_program, tmp_path_factory):
    folder, openssl = tmp_path_factory.mktemp("certificates"), need_program("openssl")
    # With no keyUsage, as people make them. Python 3.13 refuses these by default.
    for name in ("authority", "stranger"):
        make_certificate(openssl, folder, name)
    signed = ("-CA", "authority.crt", "-CAkey", "authority.key")
    for name in ("broker", "client"):
        make_certificate(openssl, folder, name, *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    ports = {"SASL_SSL": free_port(), "SSL": free_port()}
    jaas = "listener.name.sasl_ssl.{}.sasl.jaas.config".format
    modules = "org.apache.kafka.common.security"
    scram = f"{modules}.scram.ScramLoginModule required;"
    kafka = start_kafka(
        listeners=ports,
        properties={
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": folder / "broker.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": folder / "authority.crt",
            "listener.name.ssl.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
            # Kafka's own validator of unsigned tokens.
            jaas("oauthbearer"): f"{modules}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="admin" unsecuredValidatorRequiredScope="kafka";',
            jaas("plain"): f'{modules}.plain.PlainLoginModule required user_ann="{PASSWORD}";',
            jaas("scram-sha-256"): scram,
            jaas("scram-sha-512"): scram,
        },
        format_options=[
            f"--add-scram=SCRAM-SHA-{bits}=[name=ann,password={PASSWORD}]" for bits in (256, 512)
        ],
    )
    return Secured(kafka, *(f"127.0.0.1:{port}" for port in ports.values()), folder)


def reach(address, tls=None, login=None):
    asyncio.run(Connection((address,), tls=tls, login=login).wait_until_reachable(timeout_s=0.1))


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_each_mechanism_takes_the_right_password_and_no_other(secured, prefix, mechanism):
    login = Login(mechanism, "ann", PASSWORD)
    assert send(Connection((secured.sasl_address,), prefix, secured.tls(), login), [("A", b"{}")])
    with pytest.raises(UsageError, match="refused the password of 'ann'"):
        reach(secured.sasl_address, secured.tls(), Login(mechanism, "ann", "wrong"))


def test_a_plainly_made_authority_is_trusted_where_python_is_strict(secured, monkeypatch):
    def strict(make=ssl.create_default_context, **options):
        context = make(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    login = Login("PLAIN", "ann", PASSWORD)
    with pytest.raises(UsageError, match="not trusted"):
        reach(secured.sasl_address, strict(cafile=secured.folder / "authority.crt"), login)
    monkeypatch.setattr(ssl, "create_default_context", strict)
    reach(secured.sasl_address, secured.tls(), login)


def unsigned_token(scope):
    parts = {"alg": "none"}, {"sub": "ann", "scope": scope, "exp": time.time() + 3600}
    return "".join(
        base64.urlsafe_b64encode(orjson.dumps(part)).decode().strip("=") + "." for part in parts
    )


@pytest.fixture
def issuer(secured):
    """Serve OAuth tokens over TLS. `given` lists them, and `failure` sets an error status."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            form = urllib.parse.parse_qs(self.rfile.read(int(self.headers["Content-Length"])))
            client = base64.b64decode(self.headers["Authorization"].removeprefix("Basic "))
            is_known = client == f"ann:{PASSWORD}".encode()
            assert form[b"grant_type"] == [b"client_credentials"]
            self.send_response(server.failure or (200 if is_known else 401))
            self.end_headers()
            server.given.append(unsigned_token(form.get(b"scope", [b"none"])[0].decode()))
            self.wfile.write(orjson.dumps({"access_token": server.given[-1], "expires_in": 3600}))

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(secured.folder / "broker.pem")
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.given, server.failure = [], None
        server.url = f"https://127.0.0.1:{server.server_port}/token"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def oauth_options(secured, issuer):
    tokens = f"--token-url={issuer.url}", "--token-scope=kafka", "--sasl-extensions=cluster=lkc-1"
    return *login_options(secured), "--sasl=oauthbearer", *tokens


def test_a_token_is_fetched_once_and_its_refusals_are_told_apart(secured, issuer, prefix, caplog):
    def connect(*more, password=PASSWORD):
        return parse(*oauth_options(secured, issuer), *more, WEARCAST_PASSWORD=password)

    assert send(connect(f"--prefix={prefix}"), [("A", b"{}")]) == 1
    assert len(issuer.given) == 1
    with pytest.raises(UsageError, match=r"gives no token \(HTTP 401\)"):
        send(connect(password="wrong"), [])
    with pytest.raises(UsageError, match=r"refused the token.*--token-scope"):
        send(connect("--token-scope=other"), [])
    issuer.failure = 503
    with pytest.raises(WearcastError, match="Gave up"):
        asyncio.run(connect().wait_until_reachable(timeout_s=0.1))
    assert "HTTP 503" in caplog.text
    assert not any(secret in caplog.text for secret in (PASSWORD, *issuer.given))


def test_a_token_is_renewed_early_and_outlasts_an_outage_of_its_issuer(
    secured, issuer, monkeypatch
):
    def token_after(seconds):
        monkeypatch.setattr(time, "time", lambda: start + seconds)
        return asyncio.run(login.token())

    start = time.time()
    login = ClientCredentials(issuer.url, Login("OAUTHBEARER", "ann", PASSWORD), tls=secured.tls())
    assert token_after(0) == token_after(1000) != (second := token_after(2000))
    issuer.failure = 503
    assert token_after(5000) == second
    with pytest.raises(Exception, match="HTTP 503"):
        token_after(6000)


def test_msk_iam_logs_in_with_what_a_stand_in_for_its_signer_gives(secured, prefix, monkeypatch):
    def sign(region):
        regions.append(region)
        return unsigned_token("kafka"), 1000 * (time.time() + 900)

    regions, signer = [], types.SimpleNamespace(generate_auth_token=sign)
    module = types.SimpleNamespace(MSKAuthTokenProvider=signer)
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", module)
    options = *login_options(secured)[:2], "--sasl=aws-msk-iam", f"--prefix={prefix}"
    assert send(parse(*options, AWS_REGION="eu-west-1"), [("A", b"{}")]) == 1
    named = parse("--broker=b-1.x.c2.kafka.us-east-2.amazonaws.com:9098", "--sasl=aws-msk-iam")
    asyncio.run(named.login.token())
    assert regions == ["eu-west-1", "us-east-2"]
    assert named.tls


@pytest.mark.slow
def test_a_worker_logs_in_with_tokens(secured, issuer, prefix, tmp_path, monkeypatch):
    monkeypatch.setenv("WEARCAST_PASSWORD", PASSWORD)
    config = f"--config={fleet.write_config(tmp_path, fleet.WEAR)}"
    with Cluster(secured.kafka.address, prefix, tmp_path) as cluster:
        cluster.publish(fleet.wear("pump", 0, 220))
        worker = cluster.start(config, *oauth_options(secured, issuer), "--log-level=debug")
        cluster.settle(worker)
        assert cluster.read("alarms")
    assert issuer.given[0] not in worker.log


def test_mutual_tls(secured, prefix):
    connection = Connection((secured.mutual_address,), prefix, secured.tls(certificate="client"))
    assert send(connection, [("A", b"{}")]) == 1


def test_a_broker_that_cannot_prove_its_name_is_refused(secured):
    login = Login("PLAIN", "ann", PASSWORD)
    with pytest.raises(UsageError, match=r"not trusted.*--tls-ca"):
        reach(secured.sasl_address, secured.tls("stranger"), login)
    with pytest.raises(UsageError, match=r"Hostname mismatch.*Give in --broker"):
        reach(secured.sasl_address.replace("127.0.0.1", "localhost"), secured.tls(), login)


def test_a_login_where_none_is_asked_for_is_explained(secured):
    with pytest.raises(UsageError, match="does not offer SASL PLAIN"):
        reach(secured.kafka.address, None, Login("PLAIN", "ann", PASSWORD))


@pytest.mark.parametrize("mistake", ["no TLS", "no login", "no certificate", "needless TLS"])
def test_options_that_do_not_suit_the_port_are_pointed_at(secured, caplog, mistake):
    address, tls = {
        "no TLS": (secured.sasl_address, None),
        "no login": (secured.sasl_address, secured.tls()),
        "no certificate": (secured.mutual_address, secured.tls()),
        "needless TLS": (secured.kafka.address, secured.tls()),
    }[mistake]
    with pytest.raises(WearcastError, match="Gave up"):
        reach(address, tls)
    assert [record.name for record in caplog.records] == ["wearcast.kafka.client.connection"]
    assert "Check that --tls, --tls-cert and --sasl suit this port" in caplog.text


def login_options(secured):
    authority = f"--tls-ca={secured.folder / 'authority.crt'}"
    return f"--broker={secured.sasl_address}", authority, "--sasl=scram-sha-512", "--username=ann"


def test_publish_worker_and_tail_work_over_sasl_and_tls(secured, prefix, tmp_path):
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    login = (*login_options(secured), f"--password-file={tmp_path / 'password'}")
    rows = "".join(f"{time},{time / 20}\n" for time in range(220))
    (tmp_path / "pump.csv").write_text(f"time,value\n{rows}")
    config = f"--config={fleet.write_config(tmp_path, fleet.WEAR)}"
    with Cluster(secured.kafka.address, prefix, tmp_path) as cluster:
        worker = cluster.start(config, *login, "--log-level=debug")
        published = wearcast("publish", tmp_path / "pump.csv", *login, f"--prefix={prefix}")
        assert published.returncode == 0, published.stderr
        cluster.settle(worker)
        alarms = wearcast("tail", "--no-follow", *login, f"--prefix={prefix}").stdout
        pages = worker.get("/metrics") + worker.get("/assets")
        assert worker.terminate() == 0
    assert "pump  degradation  CRITICAL  failed" in alarms
    assert "Authenticated as ann via SCRAM-SHA-512" in worker.log
    assert PASSWORD not in worker.log + pages + published.stdout + published.stderr


def test_a_worker_with_a_wrong_password_stops_and_says_so(secured, tmp_path):
    options = ("--kind=bearing", "--listen=127.0.0.1:0", "--log-level=warning")
    variables = os.environ | {"WEARCAST_PASSWORD": "not-the-password"}
    result = wearcast(
        "worker", *options, *login_options(secured), env=variables, cwd=tmp_path, timeout=120
    )
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert "refused the password of 'ann' (SCRAM-SHA-512)" in line
    assert "not-the-password" not in line

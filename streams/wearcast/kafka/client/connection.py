"""Holds the addresses and credentials of a Kafka cluster, and checks that it can be reached.

aiokafka reports every failure to connect in the same words. This module probes the brokers itself,
so that an error can name its cause and what to do about it.
"""

import asyncio
import contextlib
import logging
import re
import ssl
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import create_conn
from aiokafka.protocol.metadata import MetadataRequest

from wearcast.errors import UsageError, WearcastError
from wearcast.kafka.client.logins import Login, NoTokenError, TokenLogin, check_url
from wearcast.kafka.client.logs import OUTAGE
from wearcast.kafka.client.metadata import describe

# A command that is meant to end gives up on a broker that does not answer for this long.
BROKER_TIMEOUT_S = 60.0

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+)):(?P<port>[0-9]{1,5})")
# Kafka allows 249 characters in a topic's name, and the longest suffix must still fit.
_PREFIX = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,199}")
_PROBE_TIMEOUT_MS = 10_000
_MAX_RETRY_PAUSE_S = 5.0
_WATCH_INTERVAL_S = 5.0
# Azure silently drops a connection once it has been idle for four minutes.
_MAX_IDLE_MS = 180_000
_UNKNOWN_AUTHORITY_HINT = "--tls-ca must hold the certificate of the authority that issued it."
# The keys are OpenSSL's X509_V_ERR codes.
_CERTIFICATE_HINTS = {
    **dict.fromkeys((9, 10), "Renew it, or set this machine's clock."),
    **dict.fromkeys((62, 64), "Give in --broker a host name that it was issued for."),
}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RegistryAccess:
    """Holds the URL of a schema registry, with the TLS settings and credentials to use it."""

    url: str
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_url(self.url, "--schema-registry")


@dataclass(frozen=True)
class Connection:
    """Holds what any client needs to reach Kafka: brokers, topic prefix, TLS and login.

    `brokers` has one or more HOST:PORT. No socket is kept open. A malformed address or prefix
    raises `UsageError`.
    """

    brokers: tuple[str, ...]
    prefix: str = "wearcast"
    tls: ssl.SSLContext | None = None
    login: Login | TokenLogin | None = None

    def __post_init__(self) -> None:
        for address in self.brokers:
            split_address(address, "--broker")
        if not _PREFIX.fullmatch(self.prefix):
            raise UsageError(
                f"--prefix '{self.prefix:.60}' cannot begin a topic's name. Use up to 200 letters, "
                "digits, '.', '_' and '-', starting with a letter or a digit."
            )

    def __str__(self) -> str:
        return ",".join(self.brokers)

    def topic(self, name: str) -> str:
        """Return the full name of one of Wearcast's topics: the prefix, a dot and `name`."""
        return f"{self.prefix}.{name}"

    def client_options(self) -> dict[str, Any]:
        """Return the keyword arguments with which any aiokafka client connects and logs in.

        They hold the password, so never log them.
        """
        where = {"bootstrap_servers": list(self.brokers), "connections_max_idle_ms": _MAX_IDLE_MS}
        return where | self._security_options()

    @contextlib.asynccontextmanager
    async def admin(self) -> AsyncIterator[AIOKafkaAdminClient]:
        """Yield a started Kafka admin client, and close it afterwards."""
        client = AIOKafkaAdminClient(**self.client_options())
        try:
            await client.start()
            yield client
        finally:
            await client.close()

    async def wait_until_reachable(self, timeout_s: float | None = None) -> None:
        """Retry until a broker answers, and log the reason whenever it changes.

        Raise `WearcastError` after `timeout_s`, if that is given. A refused login or certificate
        raises `UsageError` at once.
        """
        started, pause_s, last_reported = time.monotonic(), 0.2, None
        while problem := await self._probe():
            if problem != last_reported:
                _log.warning(
                    f"Cannot reach Kafka at {self}: {problem} Retrying.", extra={OUTAGE: True}
                )
                last_reported = problem
            if timeout_s is not None and time.monotonic() - started > timeout_s:
                raise WearcastError(f"Gave up on Kafka at {self} after {timeout_s:g} s.")
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _MAX_RETRY_PAUSE_S)
        if last_reported:
            # This is a warning too, so that no log level shows the outage without its end.
            _log.warning(f"Reached Kafka at {self}.", extra={OUTAGE: False})

    async def watch(self, report: Callable[[bool], None] = lambda _: None) -> NoReturn:
        """Probe Kafka until cancelled, and log the start and the end of each outage.

        `report` is called with False when an outage starts, and with True when it ends. The clients
        themselves only retry quietly. A refused login or certificate raises `UsageError`.
        """
        while True:
            # Sleep before the first try too: a client cancelled as it connects leaks its socket.
            await asyncio.sleep(1)
            with contextlib.suppress(OSError, errors.KafkaError):
                async with self.admin() as admin:
                    while True:
                        await asyncio.sleep(_WATCH_INTERVAL_S)
                        await asyncio.wait_for(describe(admin, ()), _PROBE_TIMEOUT_MS / 1000)
            # Probe them all: the loss of one broker among several is not an outage.
            if await self._probe():
                report(False)
                await self.wait_until_reachable()
                report(True)

    async def _probe(self) -> str | None:
        """Return why Kafka cannot be reached, or None if it can."""
        problem = None
        for address in self.brokers:
            try:
                advertised = await self._ask_for_brokers(*split_address(address, "--broker"))
            except (OSError, errors.KafkaError) as error:
                problem = self._explain(address, error)
            else:
                return await self._probe_advertised(advertised)
        return problem

    async def _probe_advertised(self, advertised: list[tuple[str, int]]) -> str | None:
        """Return why no advertised broker address can be reached, or None if one can.

        Clients move on to the addresses that the brokers advertise, which in Docker are often
        wrong.
        """
        for host, port in advertised:
            try:
                await self._ask_for_brokers(host, port)
            except (OSError, errors.KafkaError) as error:
                self._raise_if_refused(f"{host}:{port}", error)
            else:
                return None
        named = ", ".join(f"{host}:{port}" for host, port in sorted(advertised)) or "no broker"
        return f"it sends clients on to {named}, out of reach. Check its advertised.listeners."

    async def _ask_for_brokers(self, host: str, port: int) -> list[tuple[str, int]]:
        # aiokafka's clients report every failure as "unable to bootstrap"; this keeps the cause.
        link = await create_conn(
            host, port, request_timeout_ms=_PROBE_TIMEOUT_MS, **self._security_options()
        )
        try:
            metadata = await link.send(MetadataRequest([]))
        finally:
            link.close()
        return [(broker[1], broker[2]) for broker in metadata.brokers]

    def _explain(self, address: str, error: Exception) -> str:
        self._raise_if_refused(address, error)
        if isinstance(error, NoTokenError):
            return error.reason
        if isinstance(error, TimeoutError):
            return "no answer in time. Check --broker and any firewall."
        if isinstance(error, errors.KafkaError | ssl.SSLError | ConnectionResetError):
            # A proxy in front of a starting broker also hangs up, so this is retried.
            return "it hangs up. Check that --tls, --tls-cert and --sasl suit this port."
        return "nothing answers there. Check --broker, and that Kafka is running."

    def _raise_if_refused(self, address: str, error: Exception) -> None:
        """Raise `UsageError` for a refused certificate or login, which no retry would fix."""
        if isinstance(error, ssl.SSLCertVerificationError):
            raise UsageError(
                f"The certificate of Kafka at {address} is not trusted: "
                f"{error.verify_message.rstrip('.')}. "
                + _CERTIFICATE_HINTS.get(error.verify_code, _UNKNOWN_AUTHORITY_HINT)
            ) from None
        if isinstance(error, NoTokenError) and error.is_permanent:
            raise UsageError(f"Cannot log in to Kafka: {error.reason}") from None
        if self.login is None:
            return
        if isinstance(error, errors.SaslAuthenticationFailed):
            refused = self.login.explain_refusal()
            raise UsageError(f"Kafka at {address} refused {refused}") from None
        if isinstance(error, errors.UnsupportedSaslMechanismError | errors.IllegalSaslStateError):
            raise UsageError(
                f"Kafka at {address} does not offer SASL {self.login.mechanism} on this port. "
                "Check --sasl and --broker."
            ) from None

    def _security_options(self) -> dict[str, Any]:
        transport = "SSL" if self.tls else "PLAINTEXT"
        if self.login is None:
            return {"security_protocol": transport, "ssl_context": self.tls}
        return {
            "security_protocol": f"SASL_{transport}",
            "ssl_context": self.tls,
            "sasl_mechanism": self.login.mechanism,
            **self.login.client_options(),
        }


def split_address(address: str, option: str) -> tuple[str, int]:
    """Parse HOST:PORT into a host and a port. Raise a `UsageError` naming `option` if invalid."""
    if "@" in address:  # The address may hold a password, so the error does not repeat it.
        raise UsageError(f"{option} takes HOST:PORT, with no user name or password in it.")
    match = _ADDRESS.fullmatch(address)
    if not match or int(match["port"]) > 65535:
        raise UsageError(f"{option} takes HOST:PORT, not '{address}'.")
    host = match["ipv6"] or match["host"]
    try:
        host.encode("idna")
    except UnicodeError:
        raise UsageError(f"{option}: '{host}' is not a host name.") from None
    return host, int(match["port"])


def make_tls_context(
    authority: Path | None,
    certificate: Path | None = None,
    key: Path | None = None,
    key_password: str = "",
    *,
    option: str = "--tls",
) -> ssl.SSLContext:
    """Build a client's TLS context from an optional CA file and an optional client certificate.

    Servers are always verified: against the CA file `authority`, or else the system's authorities.
    Without `key`, the private key is read from `certificate`. `option` is the stem of the flags
    that a `UsageError` names, as in `--tls-ca`.
    """
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        reason = (
            "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise UsageError(f"Cannot use {option}-ca {authority}: {reason}.") from error
    if authority:
        # Python 3.13 sets this flag. It rejects certificates from a plain `openssl req -x509`,
        # which Kafka accepts.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if key and not certificate:
        raise UsageError("--tls-key needs --tls-cert, the certificate that it belongs to.")
    if certificate:
        try:
            context.load_cert_chain(certificate, key, key_password)
        except OSError as error:
            reason = error.strerror
            if isinstance(error, ssl.SSLError):
                reason = (
                    "they are not a matching pair in PEM format, or the key is encrypted "
                    "and WEARCAST_TLS_KEY_PASSWORD does not open it"
                )
            raise UsageError(
                f"Cannot use {option}-cert {certificate} with the key in {key or certificate}: "
                f"{reason}."
            ) from error
    return context

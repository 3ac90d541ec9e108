"""Implements the SASL logins to Kafka: by password, by OAuth token, and by AWS MSK's IAM."""

import asyncio
import base64
import http.client
import os
import re
import ssl
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import orjson
from aiokafka import errors
from aiokafka.abc import AbstractTokenProvider

from wearcast.errors import UsageError, suggest

OAUTH, MSK_IAM = "OAUTHBEARER", "AWS-MSK-IAM"

_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", OAUTH, MSK_IAM)
_FETCH_TIMEOUT_S = 10.0
_MAX_ANSWER_BYTES = 2**20
_ASSUMED_TOKEN_LIFE_S = 60.0
# A broker may close a connection when its token expires, so tokens are renewed early.
_RENEW_AT_SHARE_OF_LIFE = 0.5
_MSK_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")


@dataclass(frozen=True)
class Login:
    """Holds a SASL mechanism with a user name and password."""

    mechanism: str
    username: str
    password: str = field(repr=False)

    def __post_init__(self) -> None:
        if self.mechanism not in _MECHANISMS:
            hint = suggest(self.mechanism, (name.lower() for name in _MECHANISMS))
            raise UsageError(f"Unknown SASL mechanism '{self.mechanism.lower()}'. {hint}")

    def client_options(self) -> dict[str, Any]:
        """Return the aiokafka keyword arguments that carry the user name and password."""
        return {"sasl_plain_username": self.username, "sasl_plain_password": self.password}

    def explain_refusal(self) -> str:
        """Return error text that names the user whose password Kafka refused, and what to check."""
        return (
            f"the password of '{self.username}' ({self.mechanism}). Check --username, and "
            "WEARCAST_PASSWORD or --password-file."
        )


class NoTokenError(errors.KafkaConnectionError):  # type: ignore[misc]
    """Signals that no login token could be fetched.

    aiokafka treats it as a failed connection, and retries. `is_permanent` means that waiting will
    not help.
    """

    def __init__(self, reason: str, *, is_permanent: bool) -> None:
        super().__init__(reason)
        self.reason, self.is_permanent = reason, is_permanent


class TokenLogin(AbstractTokenProvider):  # type: ignore[misc]
    """Caches the token of a SASL OAUTHBEARER login to Kafka, and renews it before it expires.

    Subclasses say how to fetch a token. Clients on several threads share the same one.
    """

    mechanism = OAUTH

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._token, self._renew_at, self._expires_at = "", 0.0, 0.0

    def client_options(self) -> dict[str, Any]:
        """Return the aiokafka keyword argument that makes this object the token provider."""
        return {"sasl_oauth_token_provider": self}

    async def token(self) -> str:
        """Return a valid login token, and fetch a new one if half of its life has passed.

        If the fetch fails, the old token is used until it expires. Then `NoTokenError` is raised.
        """
        return await asyncio.to_thread(self._current_token)

    @abstractmethod
    def explain_refusal(self) -> str:
        """Return error text that says which login token Kafka refused, and what to check."""

    @abstractmethod
    def _fetch(self) -> tuple[str, float]:
        """Return a new token and its lifetime in seconds, or raise `NoTokenError`."""

    def _current_token(self) -> str:
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    self._token, life_s = self._fetch()
                    self._renew_at, self._expires_at = (
                        now + _RENEW_AT_SHARE_OF_LIFE * life_s,
                        now + life_s,
                    )
                except NoTokenError:
                    if now >= self._expires_at:
                        raise
                    self._renew_at = (now + self._expires_at) / 2
            return self._token


class ClientCredentials(TokenLogin):
    """Fetches Kafka login tokens by the OAuth 2.0 client credentials grant (RFC 6749, 4.4).

    `url` is the token endpoint, and `tls` verifies it. `client` holds the client ID and secret as
    its user name and password. `extensions` are key-value pairs sent to the broker with the token.
    """

    def __init__(
        self,
        url: str,
        client: Login,
        scope: str | None = None,
        extensions: Mapping[str, str] | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        super().__init__()
        check_url(url, "--token-url")
        self._url, self._client, self._scope = url, client, scope
        self._extensions = dict(extensions or {})
        self._opener = urllib.request.build_opener(
            urllib.request.HTTPSHandler(context=tls), _NoRedirects
        )

    def extensions(self) -> dict[str, str]:
        """Return the SASL extensions, key-value pairs that aiokafka sends with the token."""
        return self._extensions

    def explain_refusal(self) -> str:
        """Return error text with the refused token's URL and client, and the settings to check."""
        return (
            f"the token that {self._url} gave to '{self._client.username}'. Check --token-scope "
            "and --sasl-extensions, and the issuer and audience that the broker expects."
        )

    def _fetch(self) -> tuple[str, float]:
        form = {"grant_type": "client_credentials"} | (
            {"scope": self._scope} if self._scope else {}
        )
        parts = map(urllib.parse.quote_plus, (self._client.username, self._client.password))
        request = urllib.request.Request(
            self._url,
            urllib.parse.urlencode(form).encode(),
            {"Authorization": f"Basic {base64.b64encode(':'.join(parts).encode()).decode()}"},
        )
        try:
            with self._opener.open(request, timeout=_FETCH_TIMEOUT_S) as reply:
                fields = orjson.loads(reply.read(_MAX_ANSWER_BYTES))
            life_s = float(fields.get("expires_in") or _ASSUMED_TOKEN_LIFE_S)
            return str(fields["access_token"]), life_s
        except urllib.error.HTTPError as error:
            error.close()
            is_permanent = error.code < 500 and error.code not in (408, 429)
            remedy = (
                " Check --token-url, --token-scope, --username and the password." * is_permanent
            )
            reason = f"{self._url} gives no token (HTTP {error.code}).{remedy}"
            raise NoTokenError(reason, is_permanent=is_permanent) from None
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            is_permanent = isinstance(cause, ssl.SSLCertVerificationError)
            remedy = "Add its authority to --tls-ca." if is_permanent else "Check --token-url."
            reason = f"{self._url} gives no token ({cause}). {remedy}"
            raise NoTokenError(reason, is_permanent=is_permanent) from None
        except ValueError, LookupError, TypeError, AttributeError:
            reason = f"{self._url} answers with no access_token. Check --token-url."
            raise NoTokenError(reason, is_permanent=True) from None


class MskIam(TokenLogin):
    """Logs in to Amazon MSK with tokens signed by whichever credentials AWS's library finds."""

    def __init__(self, brokers: Sequence[str]) -> None:
        super().__init__()
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError:
            raise UsageError("--sasl aws-msk-iam needs: pip install 'wearcast[msk]'") from None
        self._sign = MSKAuthTokenProvider.generate_auth_token
        named = _MSK_HOST.search(brokers[0])
        self._region = named[1] if named else os.environ.get("AWS_REGION")
        if not self._region:
            raise UsageError("--broker names no region of AWS. Set AWS_REGION.")

    def explain_refusal(self) -> str:
        """Return error text with the refused AWS credentials' region and the right they need."""
        return f"these AWS credentials in {self._region}. Allow them kafka-cluster:Connect."

    def _fetch(self) -> tuple[str, float]:
        try:
            token, expires_at_ms = self._sign(self._region)
        except Exception as error:  # Each source of credentials fails in its own way.
            reason = f"no AWS credentials were found ({error}). Give it a role, or AWS_PROFILE."
            raise NoTokenError(reason, is_permanent=False) from None
        return token, expires_at_ms / 1000 - time.time()


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Refuses HTTP redirects, which would carry the client secret to another address."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def check_url(url: str, option: str) -> None:
    """Raise `UsageError` unless this is an http or https URL with no credentials in it.

    The error names `option` and does not repeat the URL, which may hold a password.
    """
    try:
        parts = urllib.parse.urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or "@" in parts.netloc:
        raise UsageError(f"{option} takes an http or https URL, with no name or password in it.")

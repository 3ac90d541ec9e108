"""This module is a read-only client of the Confluent Schema Registry's HTTP API.

Only the registry's own answer that a schema does not exist counts against a message. Any other
failure raises `DecoderUnavailableError`, so that an outage rejects nothing.
"""

import base64
import http.client
import ssl
import time
import urllib.error
import urllib.parse
import urllib.request
from typing import Any, Protocol

import orjson

from wearcast.intake.formats.payloads.errors import BadMessageError, DecoderUnavailableError

_TIMEOUT_S = 5.0
_MAX_RESPONSE_BYTES = 8 << 20
_SCHEMA_NOT_FOUND = 40403
# A replica may lag behind the registry that gave the id out.
_RETRY_DELAY_S = 0.2


class RegistryConfig(Protocol):
    """This protocol gives the URL, TLS context and login with which to reach a schema registry."""

    @property
    def url(self) -> str:
        """This is the schema registry's base URL."""

    @property
    def tls(self) -> ssl.SSLContext | None:
        """This is the TLS context for HTTPS requests to the registry, or None for the default."""

    @property
    def username(self) -> str | None:
        """This is the user name for HTTP basic authentication, or None for no login."""

    @property
    def password(self) -> str | None:
        """This is the password that goes with `username`, if there is one."""


class RegistryClient:
    """A registry client fetches schemas over HTTP from a Confluent Schema Registry."""

    def __init__(self, config: RegistryConfig) -> None:
        self._config = config

    def schema(self, schema_id: int, query: str = "") -> dict[str, Any]:
        """Fetch the schema with this id, as the registry's JSON object.

        `query` is appended to the URL. An unknown id is tried twice, then raises `BadMessageError`.
        """
        path = f"schemas/ids/{schema_id}{query}"
        if (found := self._get(path)) is None:
            time.sleep(_RETRY_DELAY_S)
            found = self._get(path)
        if found is None:
            raise BadMessageError(
                f"the schema registry has no schema {schema_id}. "
                "Check that --schema-registry is the one that the producer uses"
            )
        return found

    def references(self, schema: dict[str, Any], query: str = "") -> dict[str, str]:
        """Fetch the text of every schema that `schema` imports, directly or not.

        The result is keyed by name, and lists each schema after those that it imports.
        """
        found: dict[str, str] = {}

        def follow(importer: dict[str, Any], ancestors: tuple[str, ...]) -> None:
            for reference in importer.get("references") or ():
                if (name := reference["name"]) not in (*found, *ancestors):
                    subject = urllib.parse.quote(reference["subject"], safe="")
                    path = f"subjects/{subject}/versions/{reference['version']}{query}"
                    if (imported := self._get(path)) is None:
                        raise self._unavailable(f"it lacks {path}")
                    follow(imported, (*ancestors, name))
                    found[name] = imported["schema"]

        follow(schema, ())
        return found

    def _get(self, path: str) -> dict[str, Any] | None:
        """Fetch a path. Return None only if the registry itself says there is no such schema."""
        config = self._config
        request = urllib.request.Request(f"{config.url.rstrip('/')}/{path}")
        if config.username:
            login = base64.b64encode(f"{config.username}:{config.password or ''}".encode())
            request.add_unredirected_header("Authorization", f"Basic {login.decode()}")
        try:
            with urllib.request.urlopen(request, timeout=_TIMEOUT_S, context=config.tls) as reply:
                found = _as_object(reply.read(_MAX_RESPONSE_BYTES))
        except urllib.error.HTTPError as error:
            with error:
                if (
                    _as_object(error.read(_MAX_RESPONSE_BYTES)).get("error_code")
                    == _SCHEMA_NOT_FOUND
                ):
                    return None
            hint = "; check the user and the password" if error.code in (401, 403) else ""
            raise self._unavailable(f"it answers {error.code} {error.reason}{hint}") from None
        except (OSError, http.client.HTTPException) as error:
            raise self._unavailable(str(getattr(error, "reason", error))) from None
        if not isinstance(found.get("schema"), str):
            raise self._unavailable("its answer holds no schema; check the URL")
        return found

    def _unavailable(self, cause: str) -> DecoderUnavailableError:
        address = urllib.parse.urlsplit(self._config.url).netloc.rpartition("@")[2]
        return DecoderUnavailableError(f"Cannot use the schema registry at {address}: {cause}.")


def _as_object(content: bytes) -> dict[str, Any]:
    try:
        found = orjson.loads(content)
    except orjson.JSONDecodeError:
        return {}
    return found if isinstance(found, dict) else {}

"""Adds the shared options for Kafka and the schema registry to commands, through decorators."""

import annotationlib
import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from wearcast.errors import UsageError

if TYPE_CHECKING:
    from wearcast.kafka.client.connection import Connection, RegistryAccess
    from wearcast.kafka.client.logins import Login


def with_connection(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that Kafka options, such as `--broker`, build its `connection`.

    If the command's `connection` parameter has a default, `--broker` is optional, and the
    connection is None without it.
    """
    default = _parameters_of(command)["connection"].default

    @functools.wraps(_make_connection)
    def make(**options: Any) -> Connection | None:
        connection = _make_connection(**options)
        if connection is None and default is inspect.Parameter.empty:
            raise UsageError("Say where Kafka is, with --broker HOST:PORT or WEARCAST_BROKER.")
        return connection

    return _with_options(command, "connection", make)


def with_registry(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that the schema registry options build its `registry` parameter.

    The parameter is None without `--schema-registry`.
    """
    return _with_options(command, "registry", _make_registry)


def _with_options(
    command: Callable[..., None], replaced: str, make: Callable[..., object]
) -> Callable[..., None]:
    """Swap the command's parameter `replaced` for the parameters of `make`, which builds it."""
    own = _parameters_of(command)
    del own[replaced]
    shared = _parameters_of(make)

    @functools.wraps(command)
    def run(**options: Any) -> None:
        made = make(**{name: options.pop(name) for name in shared})
        command(**{replaced: made}, **options)

    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in (*own.values(), *shared.values())
    ]
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parameters_of(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    # Some annotations name classes that are imported only for type checking, for a quick start.
    signature = inspect.signature(function, annotation_format=annotationlib.Format.FORWARDREF)
    return dict(signature.parameters)


def env_option(flag: str, metavar: str | None, text: str, **limits: Any) -> Any:
    """Declare a Typer option that the matching `WEARCAST_*` environment variable can also set."""
    return typer.Option(flag, metavar=metavar, envvar=_env_name(flag), help=text, **limits)


def _env_name(flag: str) -> str:
    return f"WEARCAST_{flag.removeprefix('--').replace('-', '_').upper()}"


def _make_connection(
    broker: Annotated[
        str | None, env_option("--broker", "HOST:PORT", "Kafka; several, with commas between.")
    ] = None,
    prefix: Annotated[
        str, env_option("--prefix", "NAME", "Begins the name of every topic and group.")
    ] = "wearcast",
    tls: Annotated[bool, env_option("--tls", None, "Use TLS. Any --tls-* implies it.")] = False,
    tls_ca: Annotated[
        Path | None, env_option("--tls-ca", "FILE", "The authority to trust, if not the system's.")
    ] = None,
    tls_cert: Annotated[
        Path | None, env_option("--tls-cert", "FILE", "This client's certificate, for mutual TLS.")
    ] = None,
    tls_key: Annotated[
        Path | None, env_option("--tls-key", "FILE", "The private key of that certificate.")
    ] = None,
    sasl: Annotated[
        str | None,
        env_option(
            "--sasl",
            "MECHANISM",
            "plain, scram-sha-256, scram-sha-512, oauthbearer or aws-msk-iam.",
        ),
    ] = None,
    username: Annotated[
        str | None, env_option("--username", "NAME", "The SASL user, or OAuth's client id.")
    ] = None,
    password_file: Annotated[
        Path | None,
        env_option("--password-file", "FILE", "Holds the SASL password; or set WEARCAST_PASSWORD."),
    ] = None,
    token_url: Annotated[
        str | None, env_option("--token-url", "URL", "Where oauthbearer gets its tokens.")
    ] = None,
    token_scope: Annotated[
        str | None, env_option("--token-scope", "SCOPE", "The scope to ask for there.")
    ] = None,
    sasl_extensions: Annotated[
        str | None, env_option("--sasl-extensions", "KEY=VALUE,...", "Sent with the token.")
    ] = None,
) -> Connection | None:
    if broker is None:
        return None
    from wearcast.kafka.client import logins
    from wearcast.kafka.client.connection import Connection, make_tls_context

    brokers = tuple(address.strip() for address in broker.split(","))
    mechanism, context = sasl and sasl.upper(), None
    if tls or tls_ca or tls_cert or tls_key or mechanism == logins.MSK_IAM:
        context = make_tls_context(tls_ca, tls_cert, tls_key, _key_password())
    if mechanism != logins.OAUTH and (token_url or token_scope or sasl_extensions):
        raise UsageError(
            "--token-url, --token-scope and --sasl-extensions need --sasl oauthbearer."
        )
    if mechanism == logins.MSK_IAM:
        return Connection(brokers, prefix, context, logins.MskIam(brokers))
    login = _make_login(mechanism, username, password_file)
    if not (login and mechanism == logins.OAUTH):
        return Connection(brokers, prefix, context, login)
    if not token_url:
        raise UsageError("--sasl oauthbearer also needs --token-url.")
    extensions = _split_extensions(sasl_extensions)
    # The issuer of tokens may have its certificate from Kafka's authority, or from a public one.
    trust = make_tls_context(tls_ca)
    trust.load_default_certs()
    tokens = logins.ClientCredentials(token_url, login, token_scope, extensions, trust)
    return Connection(brokers, prefix, context, tokens)


def _make_registry(
    schema_registry: Annotated[
        str | None,
        env_option("--schema-registry", "URL", "For Confluent-framed Avro, Protobuf and JSON."),
    ] = None,
    schema_registry_username: Annotated[
        str | None, env_option("--schema-registry-username", "NAME", "Its user, or API key.")
    ] = None,
    schema_registry_password_file: Annotated[
        Path | None,
        env_option(
            "--schema-registry-password-file",
            "FILE",
            "Holds its password; or set WEARCAST_SCHEMA_REGISTRY_PASSWORD.",
        ),
    ] = None,
    schema_registry_ca: Annotated[
        Path | None, env_option("--schema-registry-ca", "FILE", "Its authority, if a private one.")
    ] = None,
    schema_registry_cert: Annotated[
        Path | None,
        env_option("--schema-registry-cert", "FILE", "A certificate and key, for mutual TLS."),
    ] = None,
) -> RegistryAccess | None:
    if not schema_registry:
        return None
    from wearcast.kafka.client.connection import RegistryAccess, make_tls_context

    password = _find_password(schema_registry_password_file, "schema-registry-password")
    if bool(password) != bool(schema_registry_username):
        raise UsageError(
            "Logging in to the schema registry needs both --schema-registry-username and a "
            "password (WEARCAST_SCHEMA_REGISTRY_PASSWORD or --schema-registry-password-file)."
        )
    files = schema_registry_ca, schema_registry_cert
    tls = make_tls_context(*files, None, _key_password(), option="--schema-registry")
    return RegistryAccess(schema_registry, tls, schema_registry_username, password)


def _key_password() -> str:
    return os.environ.get("WEARCAST_TLS_KEY_PASSWORD", "")


def _split_extensions(text: str | None) -> dict[str, str]:
    pairs = [pair.strip().partition("=") for pair in text.split(",")] if text else []
    if not all(key.isalpha() and value.isprintable() and value for key, _, value in pairs):
        raise UsageError("--sasl-extensions takes KEY=VALUE, with commas between several.")
    return {key: value for key, _, value in pairs}


def _make_login(
    mechanism: str | None, username: str | None, password_file: Path | None
) -> Login | None:
    from wearcast.kafka.client.logins import Login

    password = _find_password(password_file, "password")
    parts = {
        "--sasl": mechanism,
        "--username": username,
        "a password (WEARCAST_PASSWORD or --password-file)": password,
    }
    if mechanism and username and password:
        return Login(mechanism, username, password)
    if any(parts.values()):
        missing = " and ".join(name for name, value in parts.items() if not value)
        raise UsageError(f"Logging in to Kafka also needs {missing}.")
    return None


def _find_password(path: Path | None, name: str) -> str | None:
    """Read a password from a file, or else from its environment variable.

    No option takes a password itself, because every user of a machine can see a command line.
    """
    if path is None:
        return os.environ.get(_env_name(name))
    try:
        return path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise UsageError(f"Cannot read --{name}-file {path}: {error.strerror}.") from error
    except UnicodeDecodeError:
        raise UsageError(f"--{name}-file {path} is not UTF-8 text.") from None

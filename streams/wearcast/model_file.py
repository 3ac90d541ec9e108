"""Reads and writes the JSON model file that `wearcast fit` produces."""

from pathlib import Path
from typing import Any

import msgspec

from wearcast.errors import UsageError

MODEL_FORMAT = 1


class ModelFile(msgspec.Struct):
    """Holds a fitted model's parameters, its kind, and the settings that it was fitted under."""

    format: int
    kind: str
    settings: dict[str, Any]
    parameters: dict[str, Any]


def read_model_file(path: Path) -> ModelFile:
    """Read a model file. Raise `UsageError` if it is unreadable, malformed or too new."""
    try:
        stored = msgspec.json.decode(
            path.read_bytes().removeprefix(b"\xef\xbb\xbf"), type=ModelFile
        )
    except OSError as error:
        raise UsageError(f"Cannot read the model {path}: {error.strerror}.") from error
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise UsageError(f"{path} is not a model ({error}). `wearcast fit` makes one.") from error
    if stored.format > MODEL_FORMAT:
        raise UsageError(f"{path} has the newer format {stored.format}. Upgrade Wearcast.")
    return stored


def write_model_file(path: Path, stored: ModelFile) -> None:
    """Write a model as indented JSON, and create its folder if necessary."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(msgspec.json.format(msgspec.json.encode(stored)) + b"\n")

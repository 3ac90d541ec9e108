"""Looks up kinds (prognostic methods) by name in the `wearcast.kinds` entry points.

Built-in kinds are registered there in the same way as a user's own.
"""

import functools
from importlib.metadata import EntryPoint, entry_points

from wearcast.errors import UsageError, suggest
from wearcast_models.kind import AnyKind, Kind


@functools.cache
def _installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="wearcast.kinds")}


def kind_names() -> list[str]:
    """Return the names of all installed kinds, sorted."""
    return sorted(_installed())


def load_kind(name: str) -> type[AnyKind]:
    """Import and return the `Kind` subclass registered under this name, or raise `UsageError`."""
    if name not in _installed():
        raise UsageError(f"Unknown kind '{name}'. {suggest(name, kind_names())}")
    point = _installed()[name]
    kind_type = point.load()
    if not (isinstance(kind_type, type) and issubclass(kind_type, Kind)):
        raise UsageError(f"The entry point '{name} = {point.value}' must name a subclass of Kind.")
    return kind_type

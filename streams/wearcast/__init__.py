"""Streaming prognostics: remaining useful life and alarms from fleet telemetry.

The names in `__all__` are the Python API. All else in this package is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wearcast.api import Fleet, Records
    from wearcast.config import load_config, make_monitor
    from wearcast.errors import UsageError, WearcastError
    from wearcast.monitor import Monitor

__all__ = [
    "Fleet",
    "Monitor",
    "Records",
    "UsageError",
    "WearcastError",
    "load_config",
    "make_monitor",
]

# The lightest first. They are imported on first use, so that the command line starts at once.
_HOMES = ("errors", "config", "api")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            module = importlib.import_module(f"wearcast.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'wearcast' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

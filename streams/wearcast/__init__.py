"""Wearcast estimates remaining useful life (RUL) and raises alarms from fleet telemetry.

To run the engine, build monitors with `load_config` or `make_monitor`, pass them to `Fleet`, and
call `Fleet.feed` with readings. To add a prognostic method of your own, subclass `Kind`.

The names in `__all__` are the Python API. Everything else, here and in `wearcast_models`, is
private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wearcast.api import Fleet, Records
    from wearcast.config import load_config, make_monitor
    from wearcast.engine.monitor import Monitor
    from wearcast.errors import UsageError, WearcastError
    from wearcast_models.arrays import Floats, Rows
    from wearcast_models.kind import (
        FAN_LEVELS,
        UNCHANGED,
        Belief,
        Estimate,
        History,
        Input,
        Kind,
        ModelError,
        Quantity,
        Simulation,
    )
    from wearcast_models.prediction.distribution import RulDistribution
    from wearcast_models.randomness import Stream, generator
    from wearcast_models.settings import Duration, Settings, Strict

__all__ = [  # noqa: RUF022
    # To run the engine.
    "Fleet",
    "Monitor",
    "Records",
    "UsageError",
    "WearcastError",
    "load_config",
    "make_monitor",
    # To write a kind.
    "FAN_LEVELS",
    "UNCHANGED",
    "Belief",
    "Duration",
    "Estimate",
    "Floats",
    "History",
    "Input",
    "Kind",
    "ModelError",
    "Quantity",
    "RulDistribution",
    "Rows",
    "Settings",
    "Simulation",
    "Stream",
    "Strict",
    "generator",
]

# The modules that define the public names, the quickest to import first. They are imported on first
# use, so that the command line starts at once.
_MODULES = (
    "wearcast.errors",
    "wearcast_models.settings",
    "wearcast_models.randomness",
    "wearcast_models.kind",
    "wearcast.config",
    "wearcast.api",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in map(importlib.import_module, _MODULES):
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'wearcast' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

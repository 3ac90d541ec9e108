"""Builds variants of monitors with changed settings, such as those that `evaluate` compares."""

from collections.abc import Mapping, Sequence
from typing import Any

from wearcast.config import make_monitor
from wearcast.engine.monitor import Monitor
from wearcast.errors import UsageError
from wearcast.model_file import MODEL_FORMAT, ModelFile
from wearcast_models.settings import Strict


def to_model_file(kind: str, model: Strict | None) -> ModelFile | None:
    """Wrap an in-memory model as the `ModelFile` that `make_monitor` takes. None gives None."""
    return ModelFile(MODEL_FORMAT, kind, {}, model.model_dump(mode="json")) if model else None


def override_settings(monitors: Sequence[Monitor], changes: Mapping[str, Any]) -> list[Monitor]:
    """Return copies of the monitors with the settings in `changes`.

    A setting that only some of their kinds have is applied to those alone. A change of `kind`,
    `name` or `assets` raises `UsageError`.
    """
    if fixed := changes.keys() & {"kind", "name", "assets"}:
        raise UsageError(f"To compare another '{min(fixed)}', give --compare a config file.")
    known = [monitor.kind_type.settings_type.model_fields for monitor in monitors]
    varied = []
    for monitor, own_settings in zip(monitors, known, strict=True):
        # A key that no kind has is passed on. `make_monitor` accepts it or suggests a valid one.
        table = {
            key: value
            for key, value in changes.items()
            if key in own_settings or not any(key in other for other in known)
        }
        table.setdefault("model", to_model_file(monitor.kind_name, monitor.model))
        identity = {"kind": monitor.kind_name, "name": monitor.name, "assets": monitor.assets}
        varied.append(make_monitor(**identity | monitor.given | table))
    return varied

"""Tracks message keys that no monitor reads, and inputs that no message has, to warn of them."""

import functools
from collections import Counter, defaultdict
from collections.abc import Sequence

from wearcast.engine.monitor import Monitor
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning import mapping, quality
from wearcast.intake.plan import ReadPlan

_MAX_KEYS = 2000
_ENVELOPE_NAMES = (*naming.TIME_NAMES, *naming.ASSET_NAMES, *quality.HEADERS, "name", "seq", "id")


def describe_monitor(monitor: Monitor) -> str:
    """Describe, for the user, which assets a monitor watches and how it finds its inputs."""
    settings = monitor.input_settings
    columns = ", ".join(f"{name} = '{key}'" for name, key in settings.columns.items())
    others = settings.model_dump(exclude_defaults=True, exclude={"columns", "topics", "fitted_on"})
    return (
        f"Monitor '{monitor.name}' ({monitor.kind_name}) watches the assets '{monitor.assets}'. "
        + (f"It reads {columns}, and finds the rest" if columns else "It finds its inputs")
        + f" by name: {', '.join(monitor.input_names)}."
        + "".join(f" {key} = {value}." for key, value in others.items())
    )


def value_keys(plans: Sequence[ReadPlan]) -> tuple[str, ...]:
    """Return the keys of a message that may hold a measurement, as opposed to metadata.

    `plans` are the monitors' plans for reading that message. Only the first is consulted.
    """
    return _value_keys(plans[0])


@functools.lru_cache(maxsize=1 << 10)
def _value_keys(plan: ReadPlan) -> tuple[str, ...]:
    others = plan.indices(only=()).union(*naming.rank_columns(plan.headers, _ENVELOPE_NAMES))
    keys = (key for index, key in enumerate(plan.headers) if index not in others)
    return tuple(key for key in keys if key and not naming.is_virtual(key) and "tags." not in key)


class KeyUsage:
    """Remembers which monitor inputs the messages have supplied, and which keys nothing reads."""

    def __init__(self) -> None:
        self._found: dict[Monitor, set[str]] = defaultdict(set)
        self._unused: dict[str, None] = {}
        self._warned: Counter[object] = Counter()

    def record(self, plans: Sequence[ReadPlan], signals: Sequence[str]) -> None:
        """Record which monitor inputs a message supplies, and which of its keys go unread.

        `plans` say which keys each monitor reads, and `signals` are the keys that hold values.
        """
        used = {plan.headers[index] for plan in plans for index in plan.indices()}
        for plan in plans:
            if plan.purpose.monitor and signals:
                self._found[plan.purpose.monitor].update(plan.fields)
        if len(self._unused) < _MAX_KEYS:
            self._unused |= dict.fromkeys(key[:200] for key in signals if key not in used)

    def take_warnings(self) -> list[str]:
        """Return warnings about missing inputs and unused keys. Each is returned only once."""
        unused, warnings = list(self._unused), []
        for monitor, found in list(self._found.items()):
            near = {
                column.name: alike
                for column in monitor.inputs
                if column.name not in found
                if (alike := naming.similar_headers(unused, (column.name, *column.aliases), ()))
            }
            lacking = mapping.missing_inputs(monitor.kind_type, found, near)
            for name in dict.fromkeys((*lacking, *near)):
                if self._is_new((monitor.name, name)):
                    need = "cannot do without it" if name in lacking else "could use it"
                    warnings.append(
                        f"No message has had `{name}`, and monitor '{monitor.name}' {need}. "
                        f"Unused keys: {naming.listing(near.get(name, unused), 12) or 'none'}. "
                        f"Name the right one with --column {name}=KEY, or in `columns`."
                    )
        if new := list(filter(self._is_new, unused)):
            warnings.append(f"No monitor uses the keys {naming.listing(new)}.")
        return warnings

    def _is_new(self, subject: object) -> bool:
        self._warned[subject] += 1
        return self._warned[subject] == 1

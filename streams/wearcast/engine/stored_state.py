"""Converts an asset's state in one stage, or a farm's, to and from the bytes that are stored.

The bytes hold a format number, a layout, the state and its labels. The layout is text that names
the kind and whatever else the state's meaning depends on. A state with another layout is refused.
The labels name the fields of its arrays, so that `state_schema` can migrate them.
"""

import struct
from collections.abc import Callable
from typing import Any, Literal

import msgspec

from wearcast.engine.codec import ENCODING_ERRORS, make_encoder
from wearcast.engine.monitor import Monitor
from wearcast.engine.stages import condition_state, track
from wearcast.engine.stages.farm import FarmState
from wearcast.engine.stages.forecast import ForecastState
from wearcast.engine.stages.input_checks import sensors
from wearcast.engine.state_schema import MalformedStateError, schema_for
from wearcast.engine.stored_labels import implied_labels
from wearcast.errors import StateError
from wearcast_models.arrays import Chunk

# Format 3 stores the labels of a state's arrays. `stored_labels` has those of the others.
STATE_FORMAT = 3

StageName = Literal["condition", "track", "forecast"]
StateName = Literal[StageName, "farm"]


class _Envelope(msgspec.Struct, array_like=True):
    """Wraps an encoded state with its format number, what it was made for, and its field names."""

    format: int
    layout: str
    state: msgspec.Raw
    labels: bytes = b""


def peek_fields[Fields](encoded: bytes, fields_type: type[Fields]) -> Fields:
    """Decode only some plain fields of a stored state, with no monitor, migration or check."""
    state = msgspec.msgpack.decode(encoded, type=_Envelope).state
    return msgspec.msgpack.decode(state, type=fields_type)


class StateCodec:
    """Encodes and decodes the states of one stage of one monitor. It is not thread-safe."""

    def __init__(self, monitor: Monitor, stage: StateName) -> None:
        self._monitor, self._stage = monitor, stage
        layout = f"{monitor.kind_name} {monitor.kind.state_layout()}".strip()
        if monitor.settings.time_unit == "cycle":
            layout += " in cycles"
        # Maps each stored layout that can be loaded to the number of inputs that it names, if any.
        self._input_counts: dict[str, int | None]
        if stage == "condition":
            # A kind may have gained inputs at the end since a state was stored.
            self._input_counts = {
                " ".join((f"{layout}, reading", *monitor.input_names[:count])): count
                for count in range(len(monitor.inputs) + 1)
            }
            self._schema = condition_state.schema(monitor)
        elif stage == "track":
            self._input_counts, self._schema = {layout: None}, track.schema(monitor)
        else:
            # The forecast stage holds the open alarms, which must outlive any change of model.
            self._input_counts = {"": None}
            self._schema = schema_for(ForecastState if stage == "forecast" else FarmState, ())
        self._layout = list(self._input_counts)[-1]
        # How many states have come back from decoding with a malformed part blanked.
        self.malformed_count = 0
        self._chunks: dict[str, Chunk] = {}
        self._encoder = make_encoder(self._chunks)

    def encode(self, state: object) -> tuple[bytes, dict[str, bytes]]:
        """Return a state as bytes, and a dict from digest to the bulk data that those refer to.

        Store the bulk data first, so that no stored state refers to data that is missing.
        """
        encoded, chunks = self.encode_lazily(state)
        return encoded, {digest: chunk.content for digest, chunk in chunks.items()}

    def encode_lazily(self, state: object) -> tuple[bytes, dict[str, Chunk]]:
        """Return a state as bytes, and a dict from digest to the bulk data that those refer to.

        Unlike `encode`, this gives `Chunk` objects, and does not load bytes that are in the store.
        """
        self._chunks.clear()
        try:
            encoded = self._encoder.encode(
                (STATE_FORMAT, self._layout, state, self._schema.encoded_labels)
            )
        except ENCODING_ERRORS as error:
            raise StateError(
                f"A {self._stage} state of monitor '{self._monitor.name}' cannot be stored "
                f"({error}). Mend the kind: a state may hold only arrays, numbers, text and lists. "
                "What was stored before is unchanged."
            ) from error
        return encoded, dict(self._chunks)

    def decode(self, encoded: bytes, load_chunk: Callable[[str], bytes]) -> Any:
        """Return a stored state, migrated to the current fields and checked.

        `load_chunk` maps a digest to bulk data that was stored separately. Raise `StateError` if
        the state is damaged, or is of a newer format or another kind or model. A state with a
        malformed array comes back with that part blanked and with `defect` set. Its stage then
        quarantines the asset.
        """
        return self._decode(encoded, lambda digest: Chunk(load_chunk(digest)))

    def decode_lazily(self, encoded: bytes, load_chunk: Callable[[str], bytes]) -> Any:
        """Decode a stored state, but load its separately stored bulk data only when needed."""
        return self._decode(encoded, lambda digest: Chunk.in_store(digest, load_chunk))

    def _decode(self, encoded: bytes, find_chunk: Callable[[str], Chunk]) -> Any:
        subject = f"The stored state of monitor '{self._monitor.name}'"
        try:
            envelope = msgspec.msgpack.decode(encoded, type=_Envelope)
            if envelope.format > STATE_FORMAT:
                raise StateError(
                    f"{subject} has the newer format {envelope.format}. Upgrade Wearcast."
                )
            if envelope.layout not in self._input_counts:
                raise StateError(
                    f"{subject} was made for '{envelope.layout}' and cannot continue as "
                    f"'{self._layout}'. Go back to the former model and settings, or give the "
                    "monitor a new name to start afresh."
                )
            input_count = self._input_counts[envelope.layout]
            labels = envelope.labels or implied_labels(envelope.format, input_count)
            state = self._schema.decode(envelope.state, labels, find_chunk)
        except MalformedStateError as error:
            return self._salvage(error)
        except msgspec.ValidationError as error:
            raise StateError(
                f"{subject} does not fit its class ({error}). If the kind is your own, give a new "
                "field a default, and each field a type that takes what was stored. Otherwise "
                "restore the state from a copy."
            ) from error
        except (ValueError, TypeError, LookupError, struct.error, msgspec.DecodeError) as error:
            raise StateError(f"{subject} is damaged ({error}). Restore it from a copy.") from error
        if envelope.format == 1 and self._stage == "condition":
            _derive_order_totals(state)
        return state

    def _salvage(self, error: MalformedStateError) -> Any:
        """Blank a state's malformed parts, so that no kernel sees them, and note the defect."""
        monitor = self._monitor
        self.malformed_count += 1
        blank = (
            condition_state.blank_state(monitor)
            if self._stage == "condition"
            # This also serves a forecast state, whose only array is the random generator's state.
            else track.new_track(monitor, "", 0.0)
        )
        for name in error.attributes:
            setattr(error.state, name, getattr(blank, name))
        error.state.defect = f"its stored state is malformed: {error}"
        return error.state


def _derive_order_totals(state: condition_state.State) -> None:
    """Fill in the totals that format 1's `OrderState` lacked, from the sensor state's counts."""
    if count := sensors.reading_count(state.sensors):
        state.order.began_at = sensors.first_time(state.sensors) or 0.0
        state.order.rejections.accepted = count

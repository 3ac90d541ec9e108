"""Decodes a state safely: migrates its arrays by field name, then checks their shapes and types.

Every state is stored with its labels: the names of its arrays' fields, and the number of the kind's
inputs. A state with the current labels is decoded directly. Any other is first decoded as plain
MessagePack and migrated, so that its classes only ever see arrays in the current layout.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
import numpy as np

from wearcast.engine.codec import ENCODING_ERRORS, Frozen, make_decoder, make_encoder
from wearcast.engine.declared_arrays import (
    DeclaredArray,
    StatePath,
    find_arrays,
    find_shape_checks,
    path_name,
    slots_in_encoded,
    values_in_state,
)
from wearcast.engine.stored_labels import decode_labels, encode_labels, implied_labels
from wearcast_models.arrays import Chunk
from wearcast_models.stored_arrays import INPUTS_KEY, Array, ArraySpec, Labels


class MalformedStateError(Exception):
    """Reports that an array in one asset's state does not have the declared shape or type.

    `state` is the state as it was decoded. `attributes` names its top-level attributes that hold
    such an array.
    """

    def __init__(self, problems: dict[StatePath, str], state: Any) -> None:
        super().__init__(
            "; ".join(f"`{path_name(path)}` {text}" for path, text in problems.items())
        )
        self.state = state
        self.attributes = {path[0].attribute for path in problems}


class StateSchema:
    """Decodes stored states of one type, migrates their arrays by field name, and checks them."""

    def __init__(self, state_type: Any, inputs: tuple[str, ...]) -> None:
        self._type = state_type
        self._arrays = {array: array.spec for array in find_arrays(state_type) if array.spec}
        records = {
            fields.name: fields.labels for spec in self._arrays.values() for fields in spec.fields()
        }
        self._labels: Labels = records | {INPUTS_KEY: inputs}
        self._shapes = {array: spec.shape(self._labels) for array, spec in self._arrays.items()}
        self._shape_checks = find_shape_checks(state_type)
        # These are stored with each state, and given back to `decode`.
        self.encoded_labels = encode_labels(records, len(inputs))

    def decode(
        self, encoded: bytes | msgspec.Raw, labels: bytes, find_chunk: Callable[[str], Chunk]
    ) -> Any:
        """Decode a stored state, and migrate its arrays to the current fields and inputs.

        `labels` is the `encoded_labels` (field names and number of inputs) that it was stored with.
        `find_chunk` maps a digest to bulk data that was stored separately. Raise
        `MalformedStateError` if an array has the wrong shape or type.
        """
        problems: dict[StatePath, str] = {}
        if labels != self.encoded_labels:
            tree = make_decoder(Any, find_chunk).decode(encoded)
            problems = self._migrate(tree, decode_labels(labels, self._labels[INPUTS_KEY]))
            encoded = make_encoder({}).encode(tree)
        state = make_decoder(self._type, find_chunk).decode(encoded)
        if problems := problems or dict(self._check(state)) or dict(self._cross_check(state)):
            raise MalformedStateError(problems, state)
        return state

    def freeze(self, state: object) -> Frozen | None:
        """Return an encoded copy of a state, which `thaw` restores, or None if it cannot be made.

        The copy can be stored inside another state, for a rollback or a backfill.
        """
        chunks: dict[str, Chunk] = {}
        try:
            encoded = make_encoder(chunks).encode(state)
        except ENCODING_ERRORS:
            return None
        return Frozen(Chunk(encoded), list(chunks.values()), self.encoded_labels)

    def thaw(self, frozen: Frozen) -> Any:
        """Return a new state, decoded from the encoded copy that `freeze` made."""
        chunks = {chunk.digest: chunk for chunk in frozen.chunks}
        # Copies without labels date from format 2, the first that had any copies.
        labels = frozen.labels or implied_labels(2)
        return self.decode(frozen.encoded.content, labels, chunks.__getitem__)

    def _check(self, state: Any) -> Iterator[tuple[StatePath, str]]:
        lengths: dict[str, int] = {}
        for array, shape in self._shapes.items():
            for value in values_in_state(state, array.path):
                # The free lengths may differ between the items of a list.
                if problem := _describe_mismatch(
                    value, array, shape, {} if array.is_in_list else lengths
                ):
                    yield array.path, problem

    def _cross_check(self, state: Any) -> Iterator[tuple[StatePath, str]]:
        for path in self._shape_checks:
            for value in values_in_state(state, path):
                try:
                    value.check_shapes()
                except ValueError as error:
                    yield path, f"is inconsistent: {error}"

    def _migrate(self, tree: Any, stored: Labels) -> dict[StatePath, str]:
        """Migrate the arrays in place. Return what is wrong with any that do not fit `stored`."""
        slots = [
            (array, owner, key)
            for array in self._arrays
            for owner, key in slots_in_encoded(tree, array.path)
        ]

        def mismatch(array: DeclaredArray, value: Any, labels: Labels) -> str | None:
            return _describe_mismatch(value, array, self._arrays[array].shape(labels), {})

        def count_mismatches(labels: Labels) -> int:
            return sum(bool(mismatch(array, owner[key], labels)) for array, owner, key in slots)

        # Inputs are only ever appended, so the arrays can show how many there were.
        inputs = self._labels[INPUTS_KEY]
        guesses = [{**stored, INPUTS_KEY: inputs[:n]} for n in range(len(inputs), -1, -1)]
        if INPUTS_KEY not in stored:
            stored = min(guesses, key=count_mismatches)
        problems = {}
        for array, owner, key in slots:
            spec, value, labels = self._arrays[array], owner[key], stored
            # Format 2's labels differ from the current ones, so its states always come here.
            if spec.may_lack_inputs:
                labels = next((fit for fit in guesses if not mismatch(array, value, fit)), stored)
            if problem := mismatch(array, value, labels):
                problems[array.path] = problem
            else:
                owner[key] = self._migrated(value, spec, labels)
        return problems

    def _migrated(self, value: Any, spec: ArraySpec, stored: Labels) -> Any:
        if isinstance(value, bytes):
            rows = np.frombuffer(value).reshape(-1, int(spec.shape(stored)[-1]))
            return spec.migrate(rows, stored, self._labels).tobytes()
        migrated: Array = spec.migrate(np.asarray(value), stored, self._labels)
        return migrated.tolist() if isinstance(value, list) else migrated


@functools.lru_cache(maxsize=256)
def schema_for(state_type: Any, inputs: tuple[str, ...]) -> StateSchema:
    """Return the cached object that decodes and migrates states of this type and input names."""
    return StateSchema(state_type, inputs)


def _describe_mismatch(
    value: Any, array: DeclaredArray, shape: tuple[int | str, ...], lengths: dict[str, int]
) -> str | None:
    """Say how a value differs from its declaration, or return None if it fits.

    The value is an array, a list of floats, or bytes that hold whole rows of floats. The first use
    of each free length is recorded in `lengths`, and later uses must agree with it.
    """
    if isinstance(value, np.ndarray) and array.container is np.ndarray:
        if value.dtype != array.dtype:
            return f"holds {value.dtype}, not {array.dtype}"
        actual = value.shape
    elif isinstance(value, list) and array.container is list:
        actual = (len(value),)
    elif isinstance(value, bytes) and array.container is bytes:
        return "ends within a row" if len(value) % (8 * int(shape[-1])) else None
    else:
        return f"is a {type(value).__name__}"
    if actual == shape:
        return None
    if len(actual) == len(shape):
        shape = tuple(
            lengths.setdefault(wanted, length) if isinstance(wanted, str) else wanted
            for wanted, length in zip(shape, actual, strict=True)
        )
    return None if actual == shape else f"has the shape {actual}, not {shape}"

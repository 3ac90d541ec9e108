"""Declares the arrays in a stored state: their shapes, and the names and defaults of their fields.

A state keeps its numbers in plain arrays, which compiled code reads with no bounds checks. So a
state's class annotates each array with a specification:

    CLOCK_FIELDS = Fields("order.clock", newest=-math.inf, step=0.0)

    class ExampleState:
        clock: Annotated[Floats, ArraySpec(CLOCK_FIELDS)]
        particles: Annotated[Floats, ArraySpec(4, "particles")]

With every state, the engine stores its labels: the names of the fields, and the number of the
kind's inputs. When it decodes a state, it moves each value to the current position of its label,
gives new fields their defaults, and checks every array against its specification. Adding, removing
or reordering a field therefore needs no migration code. Inputs may only be appended.

Some sizes depend on each other in a way that a specification cannot say. A class in a state may
test those in a method `check_shapes`, which raises `ValueError`. The engine calls it once the
arrays have passed their own checks.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Rows

type Array = np.ndarray[Any, Any]
# The labels along every named axis: the fields of each `Fields`, and the inputs under `INPUTS_KEY`.
type Labels = Mapping[str, Sequence[str]]
INPUTS_KEY = "inputs"


class CopyOf:
    """Declares an array field that was renamed or split off from another.

    Give it to `Fields` in place of a default. A stored state that lacks the new field takes the
    value of the first of `former_names` that it has. A new state takes `default`.
    """

    def __init__(self, *former_names: str, default: float | list[float]) -> None:
        self.former_names, self.default = former_names, default


class Fields:
    """Names the floats along one axis of an array, and gives each its default for a new state.

    `array.view(fields.dtype)[0]` shows them as a numpy record: write `.name` in compiled code and
    `["name"]` outside. A list as a default makes a field of several floats. The `name` is stored,
    so it must be unique within a state and must never change.
    """

    def __init__(self, name: str, /, **defaults: float | list[float] | CopyOf) -> None:
        self.name = name
        # For each label, the stored labels that can give its value, in order of preference.
        self.sources: dict[str, list[str]] = {}
        layout: list[Any] = []
        values: dict[str, float] = {}
        for field, given in defaults.items():
            names = (field, *given.former_names) if isinstance(given, CopyOf) else (field,)
            default = given.default if isinstance(given, CopyOf) else given
            if isinstance(default, list):
                layout.append((field, float, len(default)))
                by_suffix = {f".{index}": item for index, item in enumerate(default)}
            else:
                layout.append((field, float))
                by_suffix = {"": default}
            for suffix, value in by_suffix.items():
                values[field + suffix] = value
                self.sources[field + suffix] = [source + suffix for source in names]
        self.dtype: np.dtype[np.void] = np.dtype(layout)
        self.labels = tuple(values)
        self.defaults: Floats = np.array([*values.values()], float)

    def new(self, *shape: int) -> Floats:
        """Return an array of defaults, with the axes of `shape` and then an axis for the fields."""
        return np.tile(self.defaults, (*shape, 1))

    def pad(self, rows: Rows) -> Rows:
        """Add columns of defaults to rows that were made before the last fields were appended.

        This is for feature rows and model files, which do not hold the names of their fields. Rows
        that are wide enough are returned as they are.
        """
        if rows.shape[1] >= len(self.labels):
            return rows
        padded = self.new(len(rows))
        padded[:, : rows.shape[1]] = rows
        return padded


class PerInput(NamedTuple):
    """Declares an axis of a stored array that has one entry for each of the kind's inputs.

    `leading` names extra entries that come before the inputs on the same axis. For example, a
    reading has its time and then its inputs, so its axis is `PerInput(("<time>",))`.
    """

    leading: tuple[str, ...] = ()


INPUTS = PerInput()
TIME_AND_INPUTS = PerInput(("<time>",))

# An int is a fixed length. A string names a free length, which may be anything but must be the same
# wherever one state uses that name. Inside a list, that holds only within one array.
type Axis = int | str | Fields | PerInput


class ArraySpec:
    """Declares the axes of an array in a stored state, so that it can be checked and migrated.

    Each axis is a fixed length (an int), a variable length (a string that names it), named
    `Fields`, or `PerInput`. `fill` is the initial value where no named field gives one, as for a
    newly added input. `may_lack_inputs` is for an array that an earlier release could store with
    fewer inputs than the rest of its state.
    """

    def __init__(self, *axes: Axis, fill: float = math.nan, may_lack_inputs: bool = False) -> None:
        self.axes, self._fill, self.may_lack_inputs = axes, fill, may_lack_inputs

    def fields(self) -> Iterator[Fields]:
        """Yield the axes that have named fields."""
        return (axis for axis in self.axes if isinstance(axis, Fields))

    def shape(self, labels: Labels) -> tuple[int | str, ...]:
        """Return the array's shape, with a string in place of each variable length.

        `labels` lists the field names of each `Fields` axis by its name, and the kind's input names
        under `INPUTS_KEY`.
        """
        return tuple(
            axis if isinstance(axis, int | str) else len(_labels_of(axis, labels))
            for axis in self.axes
        )

    def new(self, inputs: Sequence[str] = ()) -> Floats:
        """Return an array of defaults for a kind with these inputs. No length may be variable."""
        return self._defaults(self.shape({INPUTS_KEY: inputs}))

    def migrate(self, array: Array, stored: Labels, current: Labels) -> Array:
        """Return a stored array with each value moved to the current place of its field or input.

        `stored` and `current` list the names along each named axis, then and now. The array must
        fit the `stored` names. New entries get their defaults, and removed ones are dropped.
        """
        if all(isinstance(axis, int | str) for axis in self.axes):
            return array
        shape, sources, targets = [], [], []
        for axis, length in zip(self.axes, array.shape, strict=True):
            moves = {index: index for index in range(length)}
            if isinstance(axis, Fields | PerInput):
                moves, length = _moves(axis, stored, current), len(_labels_of(axis, current))
            shape.append(length)
            targets.append(list(moves))
            sources.append(list(moves.values()))
        migrated = self._defaults(shape).astype(array.dtype)
        migrated[np.ix_(*targets)] = array[np.ix_(*sources)]
        return migrated

    def _defaults(self, shape: Sequence[Any]) -> Floats:
        array = np.full(shape, self._fill)
        for position, axis in enumerate(self.axes):
            if isinstance(axis, Fields):
                np.moveaxis(array, position, -1)[...] = axis.defaults
        return array


class StackedSpec(ArraySpec):
    """Declares a stored matrix that is made of smaller matrices, stacked from the top down.

    Each argument declares one of them, with two axes that are not of variable length. One that is
    narrower than the whole is padded with 0.
    """

    def __init__(self, *blocks: ArraySpec) -> None:
        super().__init__()
        self._blocks = blocks

    def fields(self) -> Iterator[Fields]:
        """Yield the axes that have named fields, for each stacked matrix from the top down."""
        return (fields for block in self._blocks for fields in block.fields())

    def shape(self, labels: Labels) -> tuple[int | str, ...]:
        """Return the stacked matrices' total height and greatest width, for these field names."""
        heights, widths = zip(*(block.shape(labels) for block in self._blocks), strict=True)
        return sum(heights), max(widths)

    def new(self, inputs: Sequence[str] = ()) -> Floats:
        """Return the default values of all the stacked matrices as one matrix, padded with 0."""
        return _stack([block.new(inputs) for block in self._blocks])

    def migrate(self, array: Array, stored: Labels, current: Labels) -> Array:
        """Rearrange each stacked matrix from its `stored` field and input names to the current."""
        migrated, top = [], 0
        for block in self._blocks:
            height, width = map(int, block.shape(stored))
            migrated.append(block.migrate(array[top : top + height, :width], stored, current))
            top += height
        return _stack(migrated)


def _labels_of(axis: Fields | PerInput, labels: Labels) -> Sequence[str]:
    if isinstance(axis, Fields):
        return labels.get(axis.name, axis.labels)
    return (*axis.leading, *labels[INPUTS_KEY])


def _moves(axis: Fields | PerInput, stored: Labels, current: Labels) -> dict[int, int]:
    """Map each current index along the axis to the stored index that gives its value, if any."""
    stored_index = {label: index for index, label in enumerate(_labels_of(axis, stored))}
    sources = axis.sources if isinstance(axis, Fields) else {}
    moves = {}
    for index, label in enumerate(_labels_of(axis, current)):
        if found := [source for source in sources.get(label, [label]) if source in stored_index]:
            moves[index] = stored_index[found[0]]
    return moves


def _stack(blocks: Sequence[Array]) -> Array:
    width = max(block.shape[1] for block in blocks)
    matrix, top = np.zeros((sum(map(len, blocks)), width), blocks[0].dtype), 0
    for block in blocks:
        matrix[top : top + len(block), : block.shape[1]] = block
        top += len(block)
    return matrix

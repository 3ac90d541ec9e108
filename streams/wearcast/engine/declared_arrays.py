"""Finds the arrays in a state, by walking the annotations of its classes.

`wearcast_models.stored_arrays` explains how an array is declared. The walk goes through
dataclasses, structs, named tuples, lists and optional values, and into no other union.
"""

import dataclasses
import types
from collections.abc import Iterator, Mapping
from typing import (
    Annotated,
    Any,
    NamedTuple,
    TypeAliasType,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import msgspec
import numpy as np

from wearcast_models.stored_arrays import ArraySpec


class PathStep(NamedTuple):
    """Names one step of a path into a state: an attribute, and its key or index when encoded."""

    attribute: str
    key: str | int


# Stands for every item of a list.
EACH_ITEM = PathStep("[]", "")


type StatePath = tuple[PathStep, ...]


class DeclaredArray(NamedTuple):
    """Says where an array is in a state, and what shape and type it must have.

    `spec` is None for an array that has no `ArraySpec`, as a user's kind may leave it out.
    """

    path: StatePath
    spec: ArraySpec | None
    # A few arrays are kept as a list of floats, or as bytes.
    container: type = np.ndarray
    dtype: np.dtype[Any] = np.dtype(float)

    @property
    def is_in_list(self) -> bool:
        """Return whether the array lies inside a list, so that a state can hold many of it."""
        return EACH_ITEM in self.path

    @property
    def name(self) -> str:
        """Return the array's attribute path within its state, such as `kind_state.sampler`."""
        return path_name(self.path)


def path_name(path: StatePath) -> str:
    """Return a path into a state as its attributes joined by dots."""
    return ".".join(step.attribute for step in path)


def find_arrays(state_type: Any) -> list[DeclaredArray]:
    """List the path and declared shape of each array in a state class's nested annotations.

    Unions are not searched, except for optional values.
    """
    return [
        _declare(path, hint, spec)
        for path, hint, spec in _walk(state_type, (), {}, ())
        if spec or _origin(hint) is np.ndarray
    ]


def find_shape_checks(state_type: Any) -> list[StatePath]:
    """List the paths of the objects inside a state whose classes have a method `check_shapes`."""
    return [
        path
        for path, hint, _ in _walk(state_type, (), {}, ())
        if path and hasattr(_origin(hint), "check_shapes")
    ]


def values_in_state(state: Any, path: StatePath) -> list[Any]:
    """Return the values at an attribute path in a state: none, one, or one for each list item."""
    values = [state]
    for step in path:
        if step is EACH_ITEM:
            values = [item for items in values for item in items]
        else:
            values = [
                child for value in values if (child := getattr(value, step.attribute)) is not None
            ]
    return values


def slots_in_encoded(tree: Any, path: StatePath) -> Iterator[tuple[Any, str | int]]:
    """Yield the container and key of each value at a path, so that the caller can replace it.

    `tree` is a stored state that was decoded to plain dicts and lists. Values that are absent or
    None are skipped.
    """
    step, rest = path[0], path[1:]
    present = tree if isinstance(tree, dict) else range(len(tree))
    for key in present if step is EACH_ITEM else [step.key] * (step.key in present):
        if tree[key] is not None:
            yield from slots_in_encoded(tree[key], rest) if rest else [(tree, key)]


def _walk(
    hint: Any,
    path: StatePath,
    type_variables: Mapping[Any, Any],
    parents: tuple[Any, ...],
) -> Iterator[tuple[StatePath, Any, ArraySpec | None]]:
    """Yield the path, type and any `ArraySpec` of each class and array that a type can hold."""
    hint = _resolve(hint, type_variables)
    if hint in parents:  # A recursive type is followed only once.
        return
    parents = (*parents, hint)
    origin, arguments = _origin(hint), get_args(hint)
    if origin is Annotated:
        if isinstance(arguments[-1], ArraySpec):
            yield path, _resolve(arguments[0], type_variables), arguments[-1]
        else:
            yield from _walk(arguments[0], path, type_variables, parents)
    elif origin is Union:
        options = [option for option in arguments if option is not types.NoneType]
        if len(options) == 1:
            yield from _walk(options[0], path, type_variables, parents)
    elif origin is list and arguments:
        yield from _walk(arguments[0], (*path, EACH_ITEM), type_variables, parents)
    elif isinstance(origin, type):
        yield path, hint, None
        bound = [_resolve(argument, type_variables) for argument in arguments]
        variables = dict(zip(getattr(origin, "__parameters__", ()), bound, strict=False))
        for step, field_hint in _fields_of(origin):
            yield from _walk(field_hint, (*path, step), variables, parents)


def _fields_of(cls: Any) -> list[tuple[PathStep, Any]]:
    """List a class's stored fields with their annotations, keyed as msgspec encodes them."""
    keys: Any
    if issubclass(cls, msgspec.Struct):
        names, config = cls.__struct_fields__, cls.__struct_config__
        first = int(config.tag is not None)
        keys = range(first, first + len(names)) if config.array_like else None
        keys = keys or cls.__struct_encode_fields__
    elif dataclasses.is_dataclass(cls):
        names = keys = tuple(field.name for field in dataclasses.fields(cls))
    elif issubclass(cls, tuple) and hasattr(cls, "_fields"):
        names, keys = cls._fields, range(len(cls._fields))
    else:
        return []
    try:
        hints = get_type_hints(cls, include_extras=True)
    except NameError, AttributeError, TypeError:
        # A user's class with unresolvable annotations can run, but not be stored.
        return []
    return [(PathStep(name, key), hints.get(name)) for name, key in zip(names, keys, strict=True)]


def _resolve(hint: Any, type_variables: Mapping[Any, Any]) -> Any:
    """Return what a type variable or a `type` alias stands for. Other hints are unchanged."""
    if isinstance(hint, TypeVar):
        return type_variables.get(hint)
    if isinstance(alias := _origin(hint), TypeAliasType):
        value = alias.__value__
        given = dict(zip(alias.__type_params__, get_args(hint), strict=False))
        if parameters := getattr(value, "__parameters__", ()):
            value = value[*(given.get(parameter, Any) for parameter in parameters)]
        return _resolve(value, type_variables)
    return hint


def _origin(hint: Any) -> Any:
    return get_origin(hint) or hint


def _declare(path: StatePath, hint: Any, spec: ArraySpec | None) -> DeclaredArray:
    """Read the container and the dtype from an annotation such as `Floats32`."""
    if (container := _origin(hint)) is not np.ndarray or not spec:
        return DeclaredArray(path, spec, container)
    (scalar_type,) = get_args(get_args(hint)[1])
    return DeclaredArray(path, spec, container, np.dtype(scalar_type))

"""No array of a real state can lose an entry unnoticed, unless any length is safe for it."""

import numpy as np

import wearcast
from tests.compatibility.freeze import RELEASES
from wearcast.engine.declared_arrays import EACH_ITEM, find_arrays, values_in_state
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages import condition_state, track
from wearcast.engine.stored_state import StateCodec
from wearcast.replay.saved_state import load_state

# The kind, array and axis. The code that reads these takes their length from the array itself.
FREE_AXES = {
    ("bearing", "kind_state.history", 0),
    ("bearing", "kind_state.normal.regressions.[].centres", 1),
    ("pv", "kind_state.tracker.wanders", 0),
}


def stored_states():
    """Yield the monitor, stage and state of every asset in the releases' fixtures."""
    for folder in sorted(RELEASES.iterdir()):
        pipeline = Pipeline(wearcast.load_config(folder / "fleet.toml"))
        assert load_state(folder / "fleet.state", pipeline, {}) == []
        for (name, _), states in pipeline.states.items():
            for stage in "condition", "track":
                if state := getattr(states, stage):
                    yield pipeline.monitors[name], stage, state


def shortened(value, path, axis):
    """Drop the last entry along an axis of the array at this path, in the first item of a list."""
    if not path:
        return np.delete(value, -1, axis)
    step, rest = path[0], path[1:]
    if step is EACH_ITEM:
        return [shortened(value[0], rest, axis), *value[1:]]
    child = shortened(getattr(value, step.attribute), rest, axis)
    if isinstance(value, tuple):
        return value._replace(**{step.attribute: child})
    setattr(value, step.attribute, child)
    return value


def round_trip(codec, state):
    encoded, chunks = codec.encode(state)
    return codec.decode(encoded, chunks.__getitem__)


def test_a_short_array_is_found_when_its_state_is_decoded():
    unnoticed = set()
    for monitor, stage, state in stored_states():
        codec = StateCodec(monitor, stage)
        assert round_trip(codec, state).defect is None
        module = condition_state if stage == "condition" else track
        for array in find_arrays(module.state_type(monitor)):
            value = next(iter(values_in_state(state, array.path)), None)
            for axis in np.flatnonzero(value.shape) if isinstance(value, np.ndarray) else ():
                damaged = shortened(round_trip(codec, state), array.path, axis)
                if not round_trip(codec, damaged).defect:
                    unnoticed.add((monitor.kind_name, array.name, axis))
    assert unnoticed == FREE_AXES

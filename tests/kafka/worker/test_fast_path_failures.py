"""The fast path has the failure policy of the ordinary one, and knows every field of a state."""

import dataclasses

import msgspec
import numpy as np
import pytest

from tests.kafka.fleet import by_asset, encoded
from tests.kafka.rig import Rig, Runner
from tests.kafka.worker.test_fast_path import in_rounds, live_fleet
from tests.support import on_channel
from wearcast.engine.fast_path_fields import FIELD_ROLES
from wearcast.engine.stages import fast_path
from wearcast.errors import StateError
from wearcast.kafka.client.topics import STAGES
from wearcast.kafka.worker import fast_path_runner
from wearcast.kinds import kind_names, load_kind
from wearcast_models.kind import Kind

# Messages before and after a state is damaged.
BEFORE, AFTER = 40, 200


@pytest.fixture(autouse=True)
def forget_logged_failures(monkeypatch):
    monkeypatch.setattr(fast_path, "_logged_failures", set())


def quarantined(rig):
    alarms = on_channel(rig.records, "alarms")
    return [alarm["asset"] for alarm in alarms if alarm.get("cause") == "set_aside"]


def of_others(rig, asset):
    return by_asset(encoded([record for record in rig.records if record.asset != asset]))


def shorten_sampler(state):
    state.kind_state.sampler = state.kind_state.sampler[:, :2].copy()


def shorten_clock(state):
    state.order.clock = state.order.clock[:-1].copy()


def shorten_detector(state):
    detector = state.kind_state.detector
    state.kind_state.detector = detector._replace(state=detector.state[:-1].copy())


def shorten_weights(state):
    state.kind_state.weights = state.kind_state.weights[:-1].copy()


@pytest.mark.heavy
@pytest.mark.parametrize("is_fast", [True, False], ids=["fast", "ordinary"])
@pytest.mark.parametrize(
    ("kind", "stage", "damage", "is_stored"),
    [
        ("bearing", "condition", shorten_clock, False),
        ("bearing", "condition", shorten_clock, True),
        ("bearing", "condition", shorten_sampler, True),
        ("bearing", "track", shorten_detector, False),
        ("bearing", "track", shorten_detector, True),
        # No kernel would notice this one, so only the check at decoding can.
        ("battery", "track", shorten_weights, True),
    ],
)
def test_a_short_array_quarantines_one_of_four_assets(
    kind, stage, damage, is_stored, is_fast, tmp_path, monkeypatch, caplog
):
    (monitor,), messages = live_fleet(tmp_path, kind, seed=1)
    undamaged, rig, victim = Rig([monitor]), Rig([monitor]), f"{kind}-1"
    in_rounds(undamaged, messages[:AFTER], lambda: 4)
    if not is_fast:
        monkeypatch.setattr(fast_path_runner, "fast_path_for", lambda *_: None)
    runners = in_rounds(rig, messages[:BEFORE], lambda: 4)
    entry = runners[stage].host.table.entry((kind, victim))
    damage(entry.state)
    entry.handle = None
    if is_stored:
        runners[stage].checkpoint()
        runners[stage] = Runner(rig, stage)

    for start in range(BEFORE, AFTER, 4):
        rig.ingest(messages, start, start + 4)
        for name in STAGES:
            runners[name].catch_up()

    assert quarantined(rig) == [victim]
    assert of_others(rig, victim) == of_others(undamaged, victim)
    (logged,) = [record for record in caplog.records if record.levelname == "ERROR"]
    assert victim in logged.getMessage()
    assert logged.exc_info


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("kind", "method"),
    [("bearing", "condition_many"), ("bearing", "track_many"), ("battery", "track_many")],
)
def test_a_batch_that_fails_after_its_work_is_undone(kind, method, tmp_path, monkeypatch, caplog):
    (monitor,), messages = live_fleet(tmp_path, kind, seed=1)
    expected, rig, work = Rig([monitor]), Rig([monitor]), getattr(monitor.kind, method)
    in_rounds(expected, messages[:600], lambda: 4)
    monkeypatch.setattr(monitor.kind, method, lambda *given: (work(*given), np.zeros(1)[2]))

    in_rounds(rig, messages[:600], lambda: 4)

    assert by_asset(encoded(rig.records)) == by_asset(encoded(expected.records))
    (logged,) = caplog.records
    assert logged.exc_info[0] is IndexError


def test_a_batch_with_too_few_bounds_is_undone(tmp_path, monkeypatch):
    def lose_a_bound(*given):
        rows, bounds = work(*given)
        return rows, bounds[:-1]

    (monitor,), messages = live_fleet(tmp_path, "bearing", seed=1)
    expected, rig, work = Rig([monitor]), Rig([monitor]), monitor.kind.condition_many
    in_rounds(expected, messages[:AFTER], lambda: 4)
    monkeypatch.setattr(monitor.kind, "condition_many", lose_a_bound)
    in_rounds(rig, messages[:AFTER], lambda: 4)
    assert by_asset(encoded(rig.records)) == by_asset(encoded(expected.records))


@pytest.mark.heavy
@pytest.mark.parametrize("error", [OSError, MemoryError])
@pytest.mark.parametrize("method", ["condition_many", "track_many", "pin_condition", "pin_track"])
def test_an_infrastructure_error_on_the_fast_path_is_raised(method, error, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    (monitor,), messages = live_fleet(tmp_path, "bearing", seed=1)
    monkeypatch.setattr(monitor.kind, method, fail)
    rig = Rig([monitor])
    with pytest.raises(error):
        in_rounds(rig, messages[:AFTER], lambda: 4)
    assert quarantined(rig) == []


def test_a_store_that_fails_under_a_kind_is_not_blamed_on_the_asset(tmp_path, monkeypatch):
    def fail(_):
        raise Exception("IO error")  # As RocksDB does.

    (monitor,), messages = live_fleet(tmp_path, "bearing", seed=1)
    (monitor,) = [dataclasses.replace(monitor, settings=type(monitor.settings)(baseline="12d"))]
    rig = Rig([monitor])
    runner = in_rounds(rig, messages[:BEFORE], lambda: 4)["condition"]
    runner.checkpoint()
    monkeypatch.setattr(runner.store, "get", fail)
    rig.ingest(messages, BEFORE)
    with pytest.raises(StateError, match="IO error"):
        runner.catch_up()


@pytest.mark.parametrize("state_type", FIELD_ROLES, ids=lambda cls: cls.__name__)
def test_every_field_of_the_engines_states_is_classified_for_the_fast_path(state_type):
    classified = [name for names in FIELD_ROLES[state_type] for name in names]
    assert sorted(classified) == sorted(state_type.__struct_fields__)


def test_a_struct_that_the_fast_path_handles_is_classified_itself():
    for state_type, roles in FIELD_ROLES.items():
        for field in msgspec.inspect.type_info(state_type).fields:
            options = getattr(field.type, "types", [field.type])
            for option in options if field.name in roles.handled else ():
                assert (
                    not isinstance(option, msgspec.inspect.StructType) or option.cls in FIELD_ROLES
                )


# The fields of the kinds' states that are not pinned whole, and why the fast path can do without.
NOT_PINNED = {
    ("bearing", "condition"): {
        "turbine": "It is read only when `model_digest` changes.",
        "model_digest": "There is no pin while it is out of date.",
        "baseline": "There is no pin while there is one.",
        "format_1_regressions": "It is gone once the state is decoded.",
        "normal.scatter_k": "A copy is pinned. It changes only with a baseline.",
        "normal.usual_ambient": "Likewise.",
        "normal.swing_k": "Likewise.",
    },
    ("bearing", "track"): {
        "history": "A row that adds to it is left to the ordinary path.",
        "bank": "It changes only with the history.",
        "format_1_detector": "It is gone once the state is decoded.",
    },
    ("battery", "track"): {},
}


def unpinned(value, pinned, path=""):
    """Lists the paths of all that a state holds outside the pinned arrays."""
    if isinstance(value, list):
        return [name for item in value for name in unpinned(item, pinned, path)]
    for attribute in ("__struct_fields__", "__dataclass_fields__", "_fields"):
        if names := getattr(value, attribute, None):
            parts = ((getattr(value, name), f"{path}.{name}".lstrip(".")) for name in names)
            return [name for part, where in parts for name in unpinned(part, pinned, where)]
    return [] if any(value is array for array in pinned) else [path]


@pytest.mark.parametrize(("kind", "stage"), NOT_PINNED)
def test_every_field_of_a_kinds_state_is_pinned_or_explained(kind, stage, tmp_path):
    (monitor,), messages = live_fleet(tmp_path, kind, seed=1)
    runner = in_rounds(Rig([monitor]), messages[:BEFORE], lambda: 4)[stage]
    state = runner.host.table.peek_state((kind, f"{kind}-1"))
    streams = [state.stream] if stage == "track" else []
    pin = getattr(monitor.kind, f"pin_{stage}")(state.kind_state, *streams)
    assert sorted(unpinned(state.kind_state, pin.kept)) == sorted(NOT_PINNED[kind, stage]), (
        f"Add a new array to the kind's `pin_{stage}`, or say in NOT_PINNED why it can do without."
    )


def test_every_kind_with_a_fast_path_has_its_fields_explained():
    batched = {
        (name, stage)
        for name in kind_names()
        for stage in ("condition", "track")
        if getattr(load_kind(name), f"{stage}_many") is not getattr(Kind, f"{stage}_many")
    }
    assert batched == NOT_PINNED.keys()

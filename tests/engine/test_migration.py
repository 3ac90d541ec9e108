"""Stored arrays are migrated by field name and checked, with no code of the kind's own."""

import math
from dataclasses import dataclass, field
from typing import Annotated

import msgspec
import numpy as np
import pytest
from numpy.typing import NDArray

from tests.engine.test_stages import alarms, event, feed, rejected, rows
from tests.engine.toy import Toy, toy_monitor
from tests.support import on_channel, readings, replay, store_and_load
from wearcast.engine.declared_arrays import find_arrays
from wearcast.engine.pipeline import AssetState, Pipeline
from wearcast.engine.stages import condition_state, track
from wearcast.engine.stages.farm import FarmState
from wearcast.engine.stages.forecast import ForecastState
from wearcast.engine.stages.input_checks import sensors
from wearcast.engine.stages.messages import Delivery, Event
from wearcast.engine.stored_labels import decode_labels, encode_labels, implied_labels
from wearcast.engine.stored_state import StateCodec
from wearcast.kinds import kind_names, load_kind
from wearcast_models.arrays import Floats, Floats32
from wearcast_models.kind import Input
from wearcast_models.stored_arrays import INPUTS, ArraySpec, CopyOf, Fields, StackedSpec

STAGES = ("condition", "track", "forecast")
OLD_FIELDS = Fields("toy.totals", total=0.0, unused=7.0, count=0.0)
# The next release reorders the fields, renames one, drops one and adds one.
NEW_FIELDS = Fields("toy.totals", readings=CopyOf("count", default=0.0), gain=1.0, total=0.0)


@dataclass(slots=True)
class OldState:
    totals: Annotated[Floats, ArraySpec(OLD_FIELDS)] = field(default_factory=OLD_FIELDS.new)
    peaks: Annotated[Floats32, ArraySpec(INPUTS, fill=0.0)] = field(
        default_factory=lambda: np.zeros(2, np.float32)
    )


@dataclass(slots=True)
class NewState:
    totals: Annotated[Floats, ArraySpec(NEW_FIELDS)] = field(default_factory=NEW_FIELDS.new)
    peaks: Annotated[Floats32, ArraySpec(INPUTS, fill=0.0)] = field(
        default_factory=lambda: np.zeros(3, np.float32)
    )
    latest: Annotated[Floats, ArraySpec(INPUTS)] = field(default_factory=lambda: np.zeros(3))


class OldKind(Toy):
    """Reports the mean wear so far, plus the peak of every input."""

    condition_type = OldState

    def condition(self, state, readings):
        features = readings[:, :2].copy()
        for feature, reading in zip(features, readings, strict=True):
            state.peaks[:] = np.fmax(state.peaks, reading[1:])
            feature[1] = self.add(state, reading[1]) + state.peaks.sum()
        return features

    def add(self, state, wear):
        totals = state.totals.view(OLD_FIELDS.dtype)[0]
        totals["total"] += wear
        totals["count"] += 1
        return totals["total"] / totals["count"]


class NewKind(OldKind):
    inputs = (*Toy.inputs, Input("nacelle"))
    condition_type = NewState

    def add(self, state, wear):
        totals = state.totals.view(NEW_FIELDS.dtype)[0]
        totals["total"] += totals["gain"] * wear
        totals["readings"] += 1
        return totals["total"] / totals["readings"]


def upgrade(pipeline, monitor):
    """Stores the pipeline's one asset, and opens it under another release's monitor."""
    (old,), state = pipeline.monitors.values(), pipeline.states["toy", "A"]
    upgraded = Pipeline([monitor])
    new_state = upgraded.states["toy", "A"] = AssetState()
    for stage in STAGES:
        if getattr(state, stage):
            encoded, chunks = StateCodec(old, stage).encode(getattr(state, stage))
            decoded = StateCodec(monitor, stage).decode(encoded, chunks.__getitem__)
            setattr(new_state, stage, decoded)
    return upgraded


def with_nacelle(history, first_row):
    nacelle = np.where(np.arange(len(history)) >= first_row, 2.0, math.nan)
    return np.column_stack((history, nacelle))


# Readings are held for reordering, and a false jump in time is later rolled back to a frozen state.
TIMES = [0, 1, 2, 3, 4, 9e6, 9e6 + 1, 9e6 + 2, 5, 6, 7, 8, 9]


@pytest.mark.parametrize("cut", range(1, len(TIMES)))
def test_a_kind_gains_an_input_and_a_state_field_and_an_older_state_goes_on(cut):
    old, new = toy_monitor(OldKind, lateness=2), toy_monitor(NewKind, lateness=2)
    history = rows(TIMES, np.arange(len(TIMES)) % 4, 1 + np.arange(len(TIMES)) % 3)
    widened = with_nacelle(history, cut)
    before, records = feed(old, readings(history[:cut]))

    after = upgrade(before, new)
    records += after.apply(Delivery(new, "A", readings(widened[cut:], first_line=cut + 2)))
    records += after.finish()

    assert records == replay(new, widened)
    assert on_channel(records, "forecasts")[-1]["time"] == 9


def test_a_backfill_that_is_under_way_goes_on_after_an_upgrade():
    def run(first_monitor, first_width):
        def block(times, width, history=""):
            wide = with_nacelle(rows(times, np.mod(times, 4), 1), len(times))
            return msgspec.structs.replace(readings(wide[:, :width]), history=history)

        first = block([20, 21], first_width), block(range(10), first_width, "past")
        pipeline = upgrade(feed(first_monitor, *first, block([22], first_width))[0], new)
        end = Event("history_ends", -math.inf, False, "test.csv", 50, history="past")
        rest = block(range(10, 22), 4, "past"), end, block([23], 4)
        return [record for block in rest for record in pipeline.apply(Delivery(new, "A", block))]

    new = toy_monitor(NewKind)
    records = run(toy_monitor(OldKind), 3)
    assert records == run(new, 4)
    assert on_channel(records, "forecasts")[-1]["signal"]["measured"] == 24


def test_a_frozen_copy_without_labels_has_as_many_inputs_as_its_arrays_show():
    old, wider = toy_monitor(), toy_monitor(type("Wider", (Toy,), {"inputs": NewKind.inputs}))
    state = feed(old, readings(rows(range(5), 1, 2)))[0].states["toy", "A"].condition
    # In format 2, the asset's own row had its last two fields at the end.
    state.sensors[-1, [-2, -1, 4, 5]] = [*state.sensors[-1, 4:6], 0, 0]
    frozen = msgspec.structs.replace(condition_state.schema(old).freeze(state), labels=b"")

    thawed = condition_state.schema(wider).thaw(frozen)

    assert thawed.sensors.shape[0] == 4
    assert sensors.reading_count(thawed.sensors) == 5
    assert list(sensors.fault_counts(wider, thawed.sensors)) == ["wear", "spare"]


def test_carried_values_may_lack_an_input_that_the_rest_of_a_format_2_state_has():
    wider = toy_monitor(type("Wider", (Toy,), {"inputs": NewKind.inputs}))
    history = with_nacelle(rows(range(5), 1, 2), 5)
    state = feed(wider, readings(history))[0].states["toy", "A"].condition
    expected, state.signals = state.signals[:2], state.signals[:2].copy()
    codec = StateCodec(wider, "condition")
    _, layout, fields, _ = msgspec.msgpack.decode(codec.encode(state)[0])

    decoded = codec.decode(msgspec.msgpack.encode([2, layout, fields]), None)

    assert decoded.defect is None
    np.testing.assert_array_equal(decoded.signals, [*expected, [math.nan, 0, 0, 0, 0, 0]])


def test_each_block_of_a_stacked_array_is_migrated_by_its_own_names():
    def spec(fields):
        return StackedSpec(ArraySpec(INPUTS, fields), ArraySpec(1, INPUTS, fill=-1.0))

    stored = {"inputs": ["a"], "toy.totals": OLD_FIELDS.labels}
    current = {"inputs": ["a", "b", "c", "d"]}
    migrated = spec(NEW_FIELDS).migrate(np.array([[10.0, 7, 3], [5, 0, 0]]), stored, current)
    assert migrated.tolist() == [[3, 1, 10, 0], *[[0, 1, 0, 0]] * 3, [5, -1, -1, -1]]


def test_a_field_can_be_renamed_twice_and_so_can_a_list():
    fields = Fields("toy", c=CopyOf("b", "a", default=9.0), pair=CopyOf("both", default=[7.0, 8.0]))

    def migrated(*labels):
        array = 1.0 + np.arange(len(labels))
        return ArraySpec(fields).migrate(array, {"toy": labels}, {}).tolist()

    assert migrated("both.0", "a", "both.1") == [2, 1, 3]
    assert migrated("a", "b") == [2, 7, 8]
    assert migrated("a", "b", "c") == [3, 7, 8]
    assert fields.new().tolist() == [9, 7, 8]


# The fields that a release stored, and whose values are dropped on purpose.
DROPPED_FIELDS = {"sensors.asset": {f"unused_{number}" for number in range(1, 6)}}


def test_no_released_field_is_dropped_by_a_rename_and_no_former_name_is_misspelt():
    released = decode_labels(implied_labels(2), ())
    declared = {
        fields.name: fields
        for kind in map(load_kind, kind_names())
        for state_type in (
            condition_state.ConditionState[kind.condition_type],
            track.TrackState[kind.track_type],
        )
        for array in find_arrays(state_type)
        for fields in array.spec.fields()
    }
    assert released.keys() <= declared.keys()
    for name, labels in released.items():
        sources = declared[name].sources.values()
        dropped = set(labels).difference(*sources)
        assert dropped == DROPPED_FIELDS.get(name, set()), f"{name}: rename with `CopyOf`"
        assert [names for names in sources if names[1:] and names[-1] not in labels] == []


DAMAGE = {
    "short": lambda array: array[:-1],
    "another type": lambda array: array.astype(bool),
    "another rank": lambda array: array[None],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("kind", [OldKind, NewKind])
@pytest.mark.parametrize(
    "path",
    [
        "condition.kind_state.totals",
        "condition.kind_state.peaks",
        "condition.sensors",
        "condition.order.clock",
        "track.stream",
        "forecast.stream",
    ],
)
def test_a_malformed_array_quarantines_its_asset_until_it_is_replaced(path, kind, damage, caplog):
    pipeline, _ = feed(toy_monitor(OldKind), readings(rows([0, 1])))
    *parents, name = path.split(".")
    owner = pipeline.states["toy", "A"]
    for parent in parents:
        owner = getattr(owner, parent)
    setattr(owner, name, DAMAGE[damage](getattr(owner, name)))
    monitor = toy_monitor(kind)

    pipeline = upgrade(pipeline, monitor)
    # The defect must outlast a restart that comes before the asset's next reading.
    store_and_load(pipeline)
    blocks = readings(rows([2, 3])), event("replaced", 4), readings(rows([5]))
    records = [
        record for block in blocks for record in pipeline.apply(Delivery(monitor, "A", block))
    ]

    fired, resolved = on_channel(records, "alarms")
    assert (fired["severity"], fired["cause"]) == ("critical", "set_aside")
    assert f"`{path.partition('.')[2]}`" in fired["message"]
    assert "malformed" in caplog.text
    assert resolved["state"] == "resolved"
    assert [record["time"] for record in on_channel(records, "forecasts")] == [5]
    assert len(rejected(records)) == (2 if parents[0] == "condition" else 0)


def test_free_lengths_must_agree_within_a_state():
    @dataclass
    class Particles:
        values: Annotated[Floats, ArraySpec(2, "particles")]
        weights: Annotated[Floats, ArraySpec("particles")]

    monitor = toy_monitor(type("Filtered", (Toy,), {"track_type": Particles}))
    codec, state = StateCodec(monitor, "track"), track.new_track(monitor, "A", 0)

    def defect(weight_count):
        state.kind_state = Particles(np.zeros((2, 9)), np.zeros(weight_count))
        return codec.decode(codec.encode(state)[0], None).defect

    assert defect(9) is None
    assert "`kind_state.weights` has the shape (8,), not (9,)" in defect(8)


type Pair[Item] = Annotated[Item, ArraySpec(2)]
type Tree = list[Tree] | None


def test_arrays_are_found_through_type_aliases():
    @dataclass
    class Aliased:
        pair: Pair[Floats32] | None
        loose: NDArray[np.float64]
        tree: Tree

    pair, loose = find_arrays(Aliased)
    assert (pair.name, pair.spec.axes, pair.dtype) == ("pair", (2,), np.float32)
    assert (loose.name, loose.spec) == ("loose", None)


def test_a_users_kind_need_not_declare_its_arrays():
    @dataclass
    class Loose:
        counts: Floats = field(default_factory=lambda: np.zeros(3, np.int64))

    monitor = toy_monitor(type("Undeclared", (Toy,), {"condition_type": Loose}))
    records = replay(monitor, rows(range(3)), cuts=[1, 2])
    assert (len(records), alarms(records)) == (3, [])


@pytest.mark.parametrize("name", kind_names())
def test_every_array_in_a_built_in_state_is_declared_under_a_unique_name(name):
    kind = load_kind(name)
    state_types = (
        condition_state.ConditionState[kind.condition_type],
        track.TrackState[kind.track_type],
    )
    for state_type in (*state_types, ForecastState, FarmState):
        arrays = find_arrays(state_type)
        assert [array.name for array in arrays if not array.spec] == []
        records = {fields for array in arrays for fields in array.spec.fields()}
        assert len({fields.name for fields in records}) == len(records)
    assert any("kind_state" in array.name for array in find_arrays(state_types[1]))


def test_a_malformed_backfill_is_rejected_and_the_live_state_goes_on():
    monitor = toy_monitor(OldKind)
    history = msgspec.structs.replace(readings(rows(range(10))), history="past")
    pipeline, _ = feed(monitor, readings(rows([20, 21])), history)
    frozen = pipeline.states["toy", "A"].condition.backfill.states
    frozen.labels = encode_labels({OLD_FIELDS.name: ["total"]}, len(monitor.inputs))
    end = Event("history_ends", -math.inf, False, "test.csv", 50, history="past")
    blocks = end, readings(rows([22]))

    records = [
        record for block in blocks for record in pipeline.apply(Delivery(monitor, "A", block))
    ]

    assert (alarms(records), rejected(records)) == ([], [("bad_history", 50)])
    assert on_channel(records, "forecasts")[-1]["signal"]["measured"] == 3


def test_labels_are_stored_as_their_difference_from_format_2():
    detector = list(decode_labels(implied_labels(2), ())["bearing.detector"])
    fields = {"bearing.detector": ["oil_k", *detector[::-1]], "new": ["a"], "order.clock": ["step"]}
    encoded = encode_labels(fields, 1)
    assert len(encoded) < 150
    assert decode_labels(encoded, ["x", "y"]) == decode_labels(implied_labels(2, 1), "x") | fields

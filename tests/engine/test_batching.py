"""No split of the input into batches, and no restart between them, changes the output."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.engine.toy import BREAKS, Toy, ToyWithReplicates, toy_monitor
from tests.support import monitor_with, replay
from wearcast.kinds import kind_names, load_kind


def by_channel(records):
    return sorted(
        ((record.channel, record.encoded) for record in records), key=lambda pair: pair[0]
    )


untidy_rows = st.lists(
    st.tuples(
        st.sampled_from([1, 1, 1, 1, 2, 7, 0, -1, -4, 1e5]),
        st.sampled_from([0, 0, 0, 0, 0, 0, 1e9, 1e9, -1e9]),
        st.sampled_from([5, 50, 95, 100, 900, np.nan, np.nan, np.nan] * 9 + [BREAKS["condition"]]),
        st.sampled_from([1, 1, 1, 2, 30, np.nan]),
    ),
    min_size=1,
    max_size=60,
)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(untidy_rows, st.sets(st.integers(0, 60)), st.sampled_from([0, 3]), st.booleans())
def test_untidy_input(steps, cuts, lateness, takes_replicates):
    step, glitch, wear, spare = np.transpose(steps)
    rows = np.column_stack((np.cumsum(step) + glitch, wear, spare))
    kind_type = ToyWithReplicates if takes_replicates else Toy
    monitor = toy_monitor(kind_type, lateness=lateness, sensor_patience=4, forecast_every=3)
    in_blocks = replay(monitor, rows, cuts=[cut for cut in cuts if cut < len(rows)])
    assert by_channel(in_blocks) == by_channel(replay(monitor, rows))


@functools.cache
def whole_life(kind):
    simulation = load_kind(kind).simulate(4, seed=3)
    history = next(history for history in simulation.histories if history.failure_time)
    monitor = monitor_with(kind, simulation.model, **simulation.settings)
    return monitor, history.rows, replay(monitor, history.rows)


@pytest.mark.heavy
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", kind_names())
def test_every_kind_over_a_whole_life(kind, seed):
    monitor, rows, uncut = whole_life(kind)
    starts = np.random.default_rng(seed).integers(0, len(rows), 40)
    cuts = (starts[:, None] + np.arange(4)).clip(max=len(rows)).ravel().tolist()
    assert any(record.fields.get("pmf") for record in uncut)
    assert by_channel(replay(monitor, rows, cuts=cuts)) == by_channel(uncut)

"""Encodes a state's labels: the names of its arrays' fields, and the number of the kind's inputs.

State formats 1 and 2 stored no field names, so this module lists the fields that they had. Later
formats store only how their fields differ from those of format 2, which keeps checkpoints small.

The lists describe what users have stored, so they never change. Rename a field with `CopyOf`.
"""

from collections.abc import Mapping, Sequence

import msgspec

from wearcast_models.stored_arrays import INPUTS_KEY, Labels

_FORMAT_2 = {
    "order.clock": "newest step released",
    "assembly.signal": "value time was_absent arrivals absence_share is_carried",
    "sensors.input": (
        "missing implausible stuck spiking last_seen changed_at repeats last_good agreeing "
        "bad_time last_fault"
    ),
    "sensors.asset": (
        "readings first_time last_time is_firing unused_1 unused_2 unused_3 unused_4 unused_5 "
        "bad_time last_fault"
    ),
    "battery.shared": (
        "time voltage current_a usual_step_s observed_s unobserved_s temperature_factor "
        "initialised_at needs_initialising mean_charge expected_v bias_variance evolution_gain "
        "throughput_since_ageing voltage_outliers last_inlier_at current_outliers outlier_share "
        "is_mismatched outage_s outage_current_a outage_variance phase discharge_start inflow_s "
        "inflow rest_s longest_rest_s anchor_current_a anchor_voltage constant_current_votes "
        "constant_power_votes constant_power_share end_state low_readings drawn_since_end "
        "lowest_charge last_status_code branch_currents_a.0 branch_currents_a.1 "
        "branch_currents_a.2 branch_currents_a.3"
    ),
    "load.cursor": "block_count block_length partial_length",
    "bearing.latest_sample": "sample_time reading_time ambient ambient_time",
    "bearing.baseline_progress": "start_time last_time running_s",
    "bearing.one_step_constants": (
        "step_s ambient_slope decay noise_k scatter_k load_column low high"
    ),
    "bearing.load": "top low high",
    "bearing.static_model": "input_mask scatter_k intercept_k",
    "bearing.smoothing_clock": "time usual_step_s",
    "bearing.one_step_state": "spacing_s free_run_error_k",
    "bearing.hourly_sum": (
        "operating_s excess_k lead_s scatter_k ambient_gain ambient_lost ambient load "
        "no_neighbour_excess_k no_neighbour_s running_s"
    ),
    "bearing.hourly_cursor": "next_row_time last_temperature instant_excess_k",
    "bearing.detector": (
        "time measured expected baseline_progress load best_model_scatter_k own_excess_k "
        "peer_share_k excess_k std_k lag_s scatter_k scatter_days extra_std_k hourly_variance "
        "hourly_weight_s day_sum_squares day_operating_s day_spike_k previous_day_sum_squares "
        "previous_day_operating_s previous_day_spike_k healthy_spike_k status rule threshold_k "
        "hazard_scale instant_excess_k sustained_rise_k cusum_k_s confirm_timer_s clear_timer_s "
        "since_history_row_s history_row_excess_k unscored_s is_unmonitored "
        "recalibration_offset_k recalibration_s suspected_step_k suspected_step_time "
        "suspected_base_k suspected_recent_k suspected_variance suspected_jump_k "
        "suspected_jump_variance suspected_for_s net_step_k last_step_k last_step_time "
        "step_confirmed_time peer_excess_k peer_update_time peer_ambient_offset_k "
        "peer_ambient_days ambient_error_k ambient_alarm_error_k ambient_lost_time"
    ),
    "bearing.ambient_day": "day operating_s ambient_sum_k_s ambient_lost_s",
    "degradation.reading_stats": (
        "first_time current_age raw_value reading_count step_count point_count last_age "
        "last_value is_point_new forecast_age first_value previous_age previous_value mean_change "
        "mean_step spike_count noise_variance noise_samples open_age_sum open_value_sum "
        "open_count closed_age"
    ),
    "fuel_cell.scalars": (
        "time watched_s since_applied_s readings running_s recent_load_a usual_load_a "
        "temperature_ratio end_ageing end_refresh_time initial_ageing noise_variance slope "
        "reversible_variance sustained_loss outlier_streak off_curve_s is_off_curve has_failed "
        "measured_v expected_v downside_variance"
    ),
    "fuel_cell.band": "readings current_a volts",
    "fuel_cell.totals": "readings loaded_s last_time",
    "pv.conditioner": "source birth_time first_time reference sample_count day low_days",
    "pv.handover": "last_read_time last_loss carried_loss flash_reference",
}
_FORMAT_1 = _FORMAT_2 | {
    "fuel_cell.scalars": _FORMAT_2["fuel_cell.scalars"].removesuffix(" downside_variance")
}

_FIELDS_BY_FORMAT = {
    number: {name: fields.split() for name, fields in records.items()}
    for number, records in ((1, _FORMAT_1), (2, _FORMAT_2))
}
_BASELINE = _FIELDS_BY_FORMAT[2]


class _Difference(msgspec.Struct, array_like=True):
    """Holds a state's number of inputs, and how its arrays' fields differ from state format 2's."""

    # Inputs are only ever appended, so their number names them. None means that it is unknown.
    input_count: int | None
    # The fields of each array that differs. A number stands for the field that format 2 had there.
    fields: dict[str, list[int | str]]


def encode_labels(fields: Mapping[str, Sequence[str]], input_count: int | None) -> bytes:
    """Encode the field names of a state's arrays, and the kind's number of inputs, for storage.

    `fields` lists the field names by the name of their `Fields`. Only the lists that differ from
    those of state format 2 are written.
    """
    differing: dict[str, list[int | str]] = {}
    for name, labels in fields.items():
        if list(labels) != (known := _BASELINE.get(name, [])):
            differing[name] = [known.index(label) if label in known else label for label in labels]
    return msgspec.msgpack.encode(_Difference(input_count, differing))


def implied_labels(state_format: int, input_count: int | None = None) -> bytes:
    """Return the encoded array field names for a state of format 1 or 2, which stored none."""
    return encode_labels(_FIELDS_BY_FORMAT[state_format], input_count)


def decode_labels(encoded: bytes, inputs: Sequence[str]) -> Labels:
    """Return the names of the array fields and inputs that a state had when it was stored.

    Only the number of inputs is stored, so their names are the first of the current `inputs`.
    """
    difference = msgspec.msgpack.decode(encoded, type=_Difference)
    labels = dict(_BASELINE)
    for name, items in difference.fields.items():
        labels[name] = [_BASELINE[name][item] if isinstance(item, int) else item for item in items]
    if difference.input_count is not None:
        labels[INPUTS_KEY] = list(inputs[: difference.input_count])
    return labels

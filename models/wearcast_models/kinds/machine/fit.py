"""Fits a `machine` model to past machines, and calibrates it by cross-validation.

It fits how sensors depend on the operating point, then how they move with wear, and then an
ensemble of neural networks. Unless only one machine failed, each network leaves out one fold of the
machines. Its forecasts for that fold set the width of the intervals. A survivor is a machine whose
history ends without a failure.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Flags, Floats, Ints, Rows
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.machine import levels, network, operating_point, patterns
from wearcast_models.kinds.machine.settings import (
    Condition,
    Layer,
    MachineModel,
    MachineSettings,
    Regime,
    Sensor,
)
from wearcast_models.metrics import relative_accuracy
from wearcast_models.randomness import generator, new_stream

# With fewer failures than this, `fit` warns that its forecasts stay wide.
ENOUGH_FAILURES = 10

_MIN_READINGS = 5
# A machine is young in this first fraction of its life, and failing in this last fraction.
_YOUNG_SHARE, _FAILING_SHARE = 0.4, 0.2
# These limits bound the work on any amount of data. They are ample for so few coefficients.
_MAX_ROWS, _EXAMPLES_PER_LIFE, _MAX_EXAMPLES = 12_000, 100, 150_000
# A value is an outlier if it lies outside its column's middle 98% by this many times that range.
_OUTLIER_RANGES = 5.0
# This floor is in units of a residual. Without it, an exact sensor would outweigh all others.
_MIN_NOISE = 0.05
_NETWORK_COUNT = 5
# Data augmentation adds this many copies of each life. A copy runs faster or slower by a log-normal
# factor, loses up to this fraction of its sensors and of its values, and with this probability
# starts in mid-life.
_AUGMENTED_COPIES, _TIME_SCALE_LOG_STD, _MAX_DROPOUT, _LATE_START_PROBABILITY = 4, 0.08, 0.7, 0.2
# A sensor's anomaly limit is its largest unexplained change in training, times a margin. Few
# machines show less of what is normal, so the margin adds the second value over √machines.
_UNEXPLAINED_MARGIN, _MARGIN_FOR_ONE_MACHINE = 1.5, 6.0
# A few left-out lives calibrate badly, so a logistic spread is added: the first value over the
# number of failures. The maximum spread is a factor of ten either way, 90% of the time.
_SPREAD_FOR_ONE_FAILURE, _MAX_SPREAD = 1.6, 0.8
_MAX_STRETCH = 4.0


class _Life(NamedTuple):
    """Holds one past machine's readings up to its failure or the end of its history."""

    rows: Rows
    # The time of the failure, or else of the last reading.
    end: float
    has_failed: bool


class _Examples(NamedTuple):
    """Holds the training set of the neural networks that predict RUL, a row per example."""

    features: Floats
    # The RUL as a fraction of the usual life. For a survivor it is a lower bound.
    rul: Floats
    has_failed: Flags
    machines: Ints
    # False for an example from an augmented copy.
    is_original: Flags


def fit_model(
    histories: Sequence[History], names: Sequence[str], settings: MachineSettings
) -> MachineModel:
    """Fit a machine model to histories whose columns, after the time, are `names`.

    Raises `ModelError` if no machine with enough readings failed, or if no sensor varies.
    """
    lives = _to_lives(histories)
    failures = sum(life.has_failed for life in lives)
    usual_life = _usual_life(lives)
    conditions, regimes, sensors = _fit_operating_point(lives, names, settings, usual_life)
    used = [condition.name for condition in conditions] + sensors
    columns = [0, *(1 + names.index(name) for name in used)]
    operating_map = operating_point.make_operating_map(conditions, regimes)
    lives = _usable_lives(
        [
            life._replace(
                rows=operating_point.to_residuals(operating_map, life.rows.take(columns, 1))
            )
            for life in lives
        ]
    )
    wear_patterns, max_unexplained = _fit_patterns(lives, usual_life)
    random = generator(new_stream(settings.seed, "machine"))
    examples = _make_examples(lives, wear_patterns, usual_life, random)
    table = examples.features
    ranges = np.array([table.min(0), table.max(0), table.mean(0), table.std(0) + 1e-6])
    inputs = (table - ranges[2]) / ranges[3]
    # Failed machines are assigned to folds first, so each network misses some and sees the rest.
    order = np.argsort([not life.has_failed for life in lives], kind="stable").argsort()
    folds = order[examples.machines] % _NETWORK_COUNT
    training_sets = [np.flatnonzero((folds != k) | (failures == 1)) for k in range(_NETWORK_COUNT)]
    layers = network.train(inputs, examples.rul, examples.has_failed, training_sets, random)
    return MachineModel(
        machines=len(lives),
        failures=failures,
        usual_life=usual_life,
        conditions=conditions,
        regimes=regimes,
        sensors=[
            Sensor(name=name, noise=noise, loadings=_rounded(loadings), most_unexplained=limit)
            for name, noise, loadings, limit in zip(
                sensors, wear_patterns.noises, wear_patterns.loadings, max_unexplained, strict=True
            )
        ],
        unused=[name for index, name in enumerate(names, start=1) if index not in columns],
        feature_ranges=ranges.tolist(),
        networks=[
            [Layer(weights=_rounded(layer[k])) for layer in layers] for k in range(_NETWORK_COUNT)
        ],
        added_spread=min(_SPREAD_FOR_ONE_FAILURE / failures, _MAX_SPREAD),
        **(_calibrate(layers, inputs, examples, folds) if failures > 1 else {}),
    )


def _to_lives(histories: Sequence[History]) -> list[_Life]:
    """Return the usable lives in the histories, without any readings made after a failure."""
    lives = []
    for history in histories:
        rows, failure = history.rows, history.failure_time
        end = float(rows[-1, 0]) if failure is None else failure
        lives.append(_Life(rows[rows[:, 0] <= end], end, failure is not None))
    return _usable_lives(lives)


def _usable_lives(lives: list[_Life]) -> list[_Life]:
    """Drop empty rows and too short lives. Raise `ModelError` if no failed life remains."""
    had_failures = any(life.has_failed for life in lives)
    lives = [life._replace(rows=life.rows[~np.isnan(life.rows[:, 1:]).all(1)]) for life in lives]
    lives = [life for life in lives if len(life.rows) >= _MIN_READINGS]
    if any(life.has_failed for life in lives):
        return lives
    if had_failures:
        raise ModelError(f"no machine has {_MIN_READINGS} usable readings before its failure")
    raise ModelError(
        "no machine is known to have failed, so there is no approach to failure to learn. Give "
        "the failures with `--failures FILE`, or `--ran-to-failure` if every record ends in one"
    )


def _usual_life(lives: list[_Life]) -> float:
    """Return the median length of the failed lives, or of all histories if that is longer."""
    spans = np.array([life.end - life.rows[0, 0] for life in lives])
    return float(max(np.median(spans[[life.has_failed for life in lives]]), np.median(spans)))


def _life_shares(life: _Life, usual_life: float) -> Floats:
    """Return the fraction of its life that a machine had used at each row.

    A survivor is assumed to live 20% longer than its history, and at least the usual life.
    """
    ages = life.rows[:, 0] - life.rows[0, 0]
    span = life.end - life.rows[0, 0]
    return np.asarray(ages / (span if life.has_failed else max(1.2 * span, usual_life)))


def _fit_operating_point(
    lives: list[_Life], names: Sequence[str], settings: MachineSettings, usual_life: float
) -> tuple[list[Condition], list[Regime], list[str]]:
    """Return the conditions, their regimes, and the sensors that they do not wholly explain."""
    step = math.ceil(sum(len(life.rows) for life in lives) / _MAX_ROWS)
    # Subsample at random, since every nth row could fall in step with a duty cycle.
    picks = [np.random.default_rng(0).permutation(len(life.rows))[::step] for life in lives]
    pairs = list(zip(lives, picks, strict=True))
    values = np.concatenate([life.rows[pick, 1:] for life, pick in pairs])
    shares = np.concatenate([_life_shares(life, usual_life)[pick] for life, pick in pairs])
    machines = np.repeat(np.arange(len(lives)), [pick.size for pick in picks])
    is_young, varying = shares < _YOUNG_SHARE, []
    for index, column in enumerate(values.T):
        if np.sum(~np.isnan(column)) >= _MIN_READINGS:
            low, high = np.nanquantile(column, (0.01, 0.99))
            margin = _OUTLIER_RANGES * (high - low) or math.inf
            column[(column < low - margin) | (column > high + margin)] = np.nan
            varying += [index] if np.nanmax(column) > np.nanmin(column) else []
    if settings.conditions is None and varying:
        found = operating_point.propose_conditions(values[:, varying], machines, shares, is_young)
        chosen = [varying[index] for index in found]
    else:
        chosen = [index for index in varying if names[index] in (settings.conditions or ())]
    is_complete = ~np.isnan(values[:, chosen]).any(axis=1)
    values, is_young = values[is_complete], is_young[is_complete]
    sensors = [
        i for i in varying if i not in chosen and len(np.unique(values[:, i], equal_nan=True)) > 1
    ]
    if sensors:
        lows, spans = values[:, chosen].min(axis=0), np.ptp(values[:, chosen], axis=0)
        points = (values[:, chosen] - lows) / spans
        regimes = operating_point.fit_regimes(points, values[:, sensors], is_young)
        scales = np.max([regime.scales for regime in regimes], axis=0)
        stds = np.nanstd(values[:, sensors], axis=0)
        is_unexplained = scales > 2 * operating_point.EXPLAINED_SHARE * stds
        sensors = np.array(sensors)[is_unexplained].tolist()
    if not sensors:
        raise ModelError(
            "no sensor varies, other than with the operating point. Name the columns to learn "
            "from with `sensors`, and those that set the operating point with `conditions`"
        )
    conditions = [
        Condition(name=names[index], low=low, span=span)
        for index, low, span in zip(chosen, lows, spans, strict=True)
    ]
    regimes = operating_point.fit_regimes(points, values[:, sensors], is_young)
    return conditions, regimes, [names[index] for index in sensors]


def _example_rows(rows: Rows, usual_life: float, random: np.random.Generator | None = None) -> Ints:
    """Return the indices of rows to take examples at: evenly spaced in time, and the last."""
    step = usual_life / _EXAMPLES_PER_LIFE
    times = np.arange(rows[0, 0] + (random.random() * step if random else 0), rows[-1, 0], step)
    return np.unique(np.append(rows[:, 0].searchsorted(times), len(rows) - 1))


def _fit_patterns(lives: list[_Life], usual_life: float) -> tuple[patterns.WearPatterns, Floats]:
    """Return the wear patterns, and each sensor's limit on changes that they do not explain."""
    squares, counts = np.zeros((2, lives[0].rows.shape[1] - 1))
    for life in lives:
        young = np.ma.masked_invalid(life.rows[_life_shares(life, usual_life) < _YOUNG_SHARE, 1:])
        # Deviations are from the median and capped at 3, or a few outliers would pass for noise.
        deviations = (young - np.ma.median(young, axis=0)).filled(0)
        squares += np.minimum(deviations**2, 9).sum(axis=0)
        counts += np.maximum(young.count(axis=0) - 1, 0)
    noises = np.maximum(np.sqrt((squares + 1) / (counts + 1)), _MIN_NOISE)
    by_life, failing, young_changes = [], [], []
    for life in lives:
        indices = _example_rows(life.rows, usual_life)
        by_life.append(levels.snapshots_after(life.rows, indices, noises, usual_life))
        shares = _life_shares(life, usual_life)[indices]
        changes = patterns.sensor_changes(by_life[-1])
        young_changes.append(changes[shares < _YOUNG_SHARE])
        failing += [changes[shares >= min(1 - _FAILING_SHARE, shares[-1])]] * life.has_failed
    wear_patterns = patterns.fit_patterns(
        noises, np.concatenate(failing), np.concatenate(young_changes)
    )
    unexplained = [
        patterns.unexplained_changes(
            wear_patterns, snapshots, patterns.pattern_scores(wear_patterns, snapshots)
        )
        for snapshots in by_life
    ]
    largest = np.maximum(np.abs(np.concatenate(unexplained)).max(axis=0), noises)
    margin = _UNEXPLAINED_MARGIN + _MARGIN_FOR_ONE_MACHINE / math.sqrt(len(lives))
    return wear_patterns, largest * margin


def _make_examples(
    lives: list[_Life],
    wear_patterns: patterns.WearPatterns,
    usual_life: float,
    random: np.random.Generator,
) -> _Examples:
    """Build the training set from each life and from augmented copies of it."""
    spans = sum(life.rows[-1, 0] - life.rows[0, 0] for life in lives) / usual_life
    copies = min(1 + _AUGMENTED_COPIES, max(int(_MAX_EXAMPLES / (spans * _EXAMPLES_PER_LIFE)), 2))
    parts = []
    for machine, life in enumerate(lives):
        for copy in range(copies):
            rows, time_scale = _augment(life.rows, random) if copy else (life.rows, 1.0)
            indices = _example_rows(rows, usual_life, random)
            scaled_life = usual_life / time_scale
            snapshots = levels.snapshots_after(rows, indices, wear_patterns.noises, scaled_life)
            scores = patterns.pattern_scores(wear_patterns, snapshots)
            table = patterns.network_features(wear_patterns, snapshots, scores, scaled_life)
            rul = (life.end - rows[indices, 0]) * time_scale / usual_life
            labels = (np.full(rul.size, label) for label in (life.has_failed, machine, not copy))
            parts.append((table, rul, *labels))
    return _Examples(*map(np.concatenate, zip(*parts, strict=True)))


def _augment(rows: Rows, random: np.random.Generator) -> tuple[Rows, float]:
    """Return a copy of a life's rows with random losses, and a random factor on its length."""
    start = int(random.random() * len(rows)) if random.random() < _LATE_START_PROBABILITY else 0
    augmented = rows[start:].copy()
    # Squaring makes small losses the most common.
    sensors_lost, readings_lost = _MAX_DROPOUT * random.random(2) ** 2
    augmented[:, 1:][:, random.random(augmented.shape[1] - 1) < sensors_lost] = np.nan
    augmented[:, 1:][random.random(augmented[:, 1:].shape) < readings_lost] = np.nan
    augmented = augmented[~np.isnan(augmented[:, 1:]).all(axis=1)]
    return augmented if len(augmented) else rows, math.exp(random.normal(0, _TIME_SCALE_LOG_STD))


def _calibrate(
    layers: list[Floats], inputs: Floats, examples: _Examples, folds: Ints
) -> dict[str, float]:
    """Return the model's stretch factors and accuracy, from forecasts for left-out machines.

    Each side of the interval is stretched until 5% of the true RULs fall beyond it.
    """
    originals = np.flatnonzero(examples.is_original)
    by_network = network.forward(layers, inputs[None, originals])[-1]
    outputs = by_network[folds[originals], np.arange(originals.size)]
    rul, has_failed = examples.rul[originals], examples.has_failed[originals]
    log_alive = network.log_survival(outputs, 0.0)
    errors = -network.logit(np.exp(network.log_survival(outputs, rul) - log_alive))
    order = errors.argsort()
    # Use the Kaplan-Meier estimate, since a survivor's error is only a lower bound.
    cumulative = 1 - np.cumprod(1 - has_failed[order] / np.arange(originals.size, 0, -1))
    sides = np.array([0.05, 0.95])
    at_sides = errors[order][np.minimum(cumulative.searchsorted(sides), originals.size - 1)]
    short, long = np.clip(at_sides / network.logit(sides), 1, _MAX_STRETCH).tolist()
    scored = has_failed & (rul > network.RUL_OFFSET)
    medians = network.rul_at(outputs, log_alive + math.log(0.5))[scored]
    accuracy = np.mean([*map(relative_accuracy, rul[scored], medians, strict=True)] or [0.0])
    return {"short_stretch": short, "long_stretch": long, "left_out_accuracy": round(accuracy, 2)}


def _rounded(values: Floats) -> list[Any]:
    """Return nested lists with four decimals, which suffice and cut the file to a third."""
    return list(values.round(4).tolist())

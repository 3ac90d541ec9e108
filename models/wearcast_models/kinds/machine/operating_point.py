"""Removes the effect of the operating point, such as speed and load, from a machine's sensors.

The columns that set the operating point are the conditions. Operating points are clustered into
regimes. Within a regime, each sensor is a plane (a linear function) over the conditions, which
suits a few fixed set points as well as a smooth map. A sensor's residual is its distance from that
plane, over its spread in that regime. A young machine is one early in its life.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Flags, Floats, Ints, Rows
from wearcast_models.compiled import kernel
from wearcast_models.kinds.machine.settings import Condition, Regime

# A plane is trusted this far outside the range that it was fitted on, as a fraction of that range.
_MAX_OUTSIDE = 0.15
_REGIME_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
# More regimes must cut the sensors' scatter by 2%, and have this many rows for each coefficient.
_MIN_GAIN_OF_REGIMES, _ROWS_PER_COEFFICIENT = 0.04, 40
# A rounded sensor can be constant in a small regime. This fraction of the pooled variance is added,
# so that it does not pass for a perfect fit.
_VARIANCE_FLOOR_SHARE = 0.1
_CLUSTERING_ROUNDS = 8
# A ridge penalty suppresses slopes over less than about this fraction of a condition's range.
# Variation that small is jitter.
_MIN_EXTENT = 0.003
# Worn machines get a little weight, so that a regime seen only in them still has a plane.
_WORN_WEIGHT = 0.02
# A sensor that the conditions explain to within this fraction of its spread has nothing to add.
EXPLAINED_SHARE = 1e-5

# A condition at least halves the variance of two other columns, and has no trend over a life.
_MIN_GAIN_OF_CONDITION, _MAX_TREND, _MAX_CONDITIONS = math.log(2), 0.15, 6
# A condition also varies independently: those already chosen leave this fraction of its variance
# unexplained.
_MIN_INDEPENDENT_VARIANCE, _CLUSTERS_OF_ONE_COLUMN = 0.01, 8
# The finalists are the columns with at least this fraction of the best gain. Those within this
# margin of the smallest trend are taken not to wear. The first of them is chosen, since exports
# list settings first.
_MIN_SHARE_OF_BEST_GAIN, _TREND_MARGIN = 0.3, 0.03


class OperatingMap(NamedTuple):
    """Holds the linear fits of sensors to speed, load and so on, as arrays for compiled code."""

    lows: Floats
    spans: Floats
    centres: Floats
    planes: Floats
    scales: Floats


def make_operating_map(conditions: list[Condition], regimes: list[Regime]) -> OperatingMap:
    """Pack a model's fits of sensors to the operating point into arrays for `to_residuals`."""
    return OperatingMap(
        np.array([condition.low for condition in conditions], float),
        np.array([condition.span for condition in conditions], float),
        np.array([regime.centre for regime in regimes], float),
        np.array([regime.plane for regime in regimes], float),
        np.array([regime.scales for regime in regimes], float),
    )


@kernel
def to_residuals(operating_map: OperatingMap, rows: Rows) -> Rows:
    """Convert rows of (time, conditions, sensors) to rows of (time, a residual per sensor).

    Conditions, such as speed and load, predict the sensors. A residual is a sensor's departure from
    that prediction, divided by its usual spread. A row's residuals are all NaN if a condition is
    missing or too far outside the fitted range.
    """
    lows, spans, centres, planes, scales = operating_map
    residuals, point = np.full((len(rows), 1 + scales.shape[1]), np.nan), np.empty(lows.size)
    for index in range(len(rows)):
        residuals[index, 0], is_known = rows[index, 0], True
        for axis in range(lows.size):
            point[axis] = (rows[index, 1 + axis] - lows[axis]) / spans[axis]
            is_known &= -_MAX_OUTSIDE <= point[axis] <= 1 + _MAX_OUTSIDE
        regime, min_distance = 0, math.inf
        for candidate in range(len(centres)):
            distance = 0.0
            for axis in range(lows.size):
                distance += (point[axis] - centres[candidate, axis]) ** 2
            if distance < min_distance:
                regime, min_distance = candidate, distance
        for sensor in range(scales.shape[1] if is_known else 0):
            residual = rows[index, 1 + lows.size + sensor] - planes[regime, 0, sensor]
            for axis in range(lows.size):
                residual -= planes[regime, 1 + axis, sensor] * (point[axis] - centres[regime, axis])
            residuals[index, 1 + sensor] = residual / scales[regime, sensor]
    return residuals


def fit_regimes(points: Floats, values: Floats, is_young: Flags) -> list[Regime]:
    """Cluster the operating points, and fit a linear model of the sensors in each cluster.

    `points` is [row, condition], with speed, load and so on scaled from 0 to 1. `values` is
    [row, sensor], and may hold NaN. `is_young` marks the rows from early in a life, which count the
    most. More clusters (regimes) are used only if they fit clearly better.
    """
    max_count = len(points) / (_ROWS_PER_COEFFICIENT * (points.shape[1] + 1)) if points.size else 0
    best, min_loss = [], math.inf
    for count in (option for option in _REGIME_COUNTS if option <= max(max_count, 1)):
        regimes, loss = _fit_planes(points, values, is_young, count)
        # Add twice Akaike's penalty, since the readings of one machine are not independent.
        loss += 4 * count * (points.shape[1] + 2) / max(is_young.sum(), 1)
        if loss < min_loss - _MIN_GAIN_OF_REGIMES:
            best, min_loss = regimes, loss
    return best


def _fit_planes(
    points: Floats, values: Floats, is_young: Flags, count: int
) -> tuple[list[Regime], float]:
    """Fit up to `count` regimes. Return them, and the mean log variance left in young machines."""
    labels, is_seen = _cluster(points, count), ~np.isnan(values)
    weights, filled = is_seen * np.where(is_young, 1, _WORN_WEIGHT)[:, None], np.nan_to_num(values)
    fleet_levels = np.nanmean(values, axis=0)
    errors, planes = np.zeros(values.shape), []
    for label in np.unique(labels):
        in_regime = labels == label
        centre = points[in_regime].mean(axis=0)
        design = np.column_stack((np.ones(in_regime.sum()), points[in_regime] - centre))
        normal = np.array(
            [(design.T * sensor_weights) @ design for sensor_weights in weights[in_regime].T]
        )
        ridge = np.diag([1e-12, *[_MIN_EXTENT**2] * centre.size]) * (normal[:, :1, :1] + 1)
        moments = (weights[in_regime] * (filled[in_regime] - fleet_levels)).T @ design
        plane = np.linalg.solve(normal + ridge, moments[..., None])[..., 0].T
        plane[0] += fleet_levels
        errors[in_regime] = (filled[in_regime] - design @ plane) * is_seen[in_regime]
        planes.append((in_regime, centre, plane))
    floor = (EXPLAINED_SHARE * np.nanstd(values, axis=0)) ** 2
    pooled = np.square(errors).sum(axis=0) / is_seen.sum(axis=0) + floor
    regimes, loss = [], 0.0
    for in_regime, centre, plane in planes:
        # Shrink towards the pooled variance, for rare regimes and for sensors constant in one.
        squares = np.square(errors[in_regime]).sum(axis=0) + _ROWS_PER_COEFFICIENT * pooled
        scales = np.sqrt(squares / (is_seen[in_regime].sum(axis=0) + _ROWS_PER_COEFFICIENT))
        regimes.append(Regime(centre=centre.tolist(), plane=plane.tolist(), scales=scales.tolist()))
        counts = weights[in_regime].sum(axis=0)
        variances = ((weights * errors**2)[in_regime].sum(axis=0) + pooled) / (counts + 1)
        log_variances = np.log(variances + _VARIANCE_FLOOR_SHARE * pooled)
        loss += float(np.mean(log_variances * counts / weights.sum(axis=0)))
    return regimes, loss


def _cluster(points: Floats, count: int) -> Ints:
    """Return each point's cluster label, by k-means.

    The first centres are the points farthest apart, so that a rare set point gets its own cluster.
    """
    centres = points[:1]
    for _ in range(count - 1):
        farthest = _squared_distances(points, centres).min(axis=1).argmax()
        centres = np.vstack((centres, points[farthest]))
    for _ in range(_CLUSTERING_ROUNDS):
        labels = _squared_distances(points, centres).argmin(axis=1)
        centres = np.array([points[labels == label].mean(axis=0) for label in np.unique(labels)])
    return np.asarray(_squared_distances(points, centres).argmin(axis=1))


def _squared_distances(points: Floats, centres: Floats) -> Floats:
    return np.asarray(np.square(points[:, None] - centres).sum(axis=2))


def propose_conditions(
    values: Floats, machines: Ints, life_shares: Floats, is_young: Flags
) -> list[int]:
    """Return the indices of the columns that seem to set the operating point, such as speed.

    Columns are picked greedily. Each must explain how others vary early in a machine's life, and
    have no trend over a life. `values` is [row, column]. The other arguments give each row's
    machine, its fraction of life used, and whether that was early.
    """
    # A condition must be present in nearly every reading, since a reading without it is unusable.
    is_eligible = np.isnan(values).mean(axis=0) <= np.isnan(values).mean(axis=0).min() + 0.05
    keep = ~np.isnan(values[:, is_eligible]).any(axis=1)
    if keep.sum() < _ROWS_PER_COEFFICIENT:
        return []
    standard = ((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))[keep]
    is_seen, standard, young = ~np.isnan(standard), np.nan_to_num(standard), is_young[keep]
    _, owners, sizes = np.unique(machines[keep][young], return_inverse=True, return_counts=True)

    def within_machines(table: Floats) -> Floats:
        means = np.array([np.bincount(owners, column) for column in table.T]).T / sizes[:, None]
        return np.asarray(table - means[owners])

    def log_variances_given(columns: list[int]) -> Floats:
        design = within_machines(_polynomial(standard[young][:, columns]))
        residual = (varied - design @ np.linalg.lstsq(design, varied)[0]) * is_seen[young]
        return np.asarray(np.log(np.square(residual).mean(axis=0) + _MIN_INDEPENDENT_VARIANCE / 10))

    varied, chosen = within_machines(standard[young]), list[int]()
    progress = (life_shares[keep] - life_shares[keep].mean()) / (life_shares[keep].std() + 1e-9)

    def trend_of(residual: Floats) -> Floats:
        return np.asarray(
            np.abs(progress @ residual) / (len(residual) * residual.std(axis=0) + 1e-9)
        )

    # A sensor jumps between set points by far more than it wears, so look for a trend within the
    # clusters of its own values.
    for column, series in enumerate(standard.T):
        labels = _cluster(series[:, None], _CLUSTERS_OF_ONE_COLUMN)
        means = np.bincount(labels, series) / np.maximum(np.bincount(labels), 1)
        is_eligible[column] &= trend_of((series - means[labels]).round(9)) < _MAX_TREND
    while len(chosen) < _MAX_CONDITIONS:
        design, log_variances = _polynomial(standard[:, chosen]), log_variances_given(chosen)
        residual = standard - design @ np.linalg.lstsq(design, standard)[0]
        trends = trend_of(residual)
        is_free = (
            is_eligible & (trends < _MAX_TREND) & (residual.var(axis=0) > _MIN_INDEPENDENT_VARIANCE)
        )
        gains = {}
        for column in np.flatnonzero(is_free).tolist():
            column_gains = np.delete(
                log_variances - log_variances_given([*chosen, column]), [*chosen, column]
            )
            if np.sum(column_gains > _MIN_GAIN_OF_CONDITION) >= min(2, column_gains.size):
                gains[column] = column_gains.sum()
        if not any(gains.values()):
            break
        min_gain = _MIN_SHARE_OF_BEST_GAIN * max(gains.values())
        finalists = [column for column in gains if gains[column] >= min_gain]
        # Seasons also give machines a trend, but not all the same one. So each trend is reduced by
        # two standard errors across machines.
        by_machine = [
            np.bincount(machines[keep], progress * residual[:, column]) for column in finalists
        ]
        errors = np.std(by_machine, axis=1) * math.sqrt(len(by_machine[0])) / len(residual)
        min_trends = np.maximum(
            trends[finalists] - 2 * errors / residual[:, finalists].std(axis=0), 0
        )
        chosen.append(finalists[int(np.argmax(min_trends <= min_trends.min() + _TREND_MARGIN))])
    return sorted(chosen)


def _polynomial(points: Floats) -> Floats:
    """Return a design matrix that is cubic in each column, with the products of pairs."""
    pairs = [first * second for first, second in itertools.combinations(points.T, 2)]
    return np.column_stack((np.ones(len(points)), points, points**2, points**3, *pairs))

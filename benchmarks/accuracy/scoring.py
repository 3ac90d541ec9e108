"""Scores RUL forecasts at fixed fractions of each life, for every kind's accuracy script.

The forecast scored at a point is the last one at or before it, less the time since it was made. A
missing forecast, or a median beyond the horizon, scores 0. An interval that ends beyond the horizon
counts as a miss, unlike in `wearcast evaluate`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tests.support import DATA, on_channel, replay
from wearcast.engine.monitor import Monitor
from wearcast.evaluation.lives import Forecast, Life, distribution_from_pmf
from wearcast.evaluation.scores import score_checkpoint
from wearcast.fleet_status.formatting import TimeAxis
from wearcast.intake.reading import read_files
from wearcast_models import metrics
from wearcast_models.kind import History
from wearcast_models.metrics import LIFE_SHARES
from wearcast_models.prediction.repair import RepairTerms

SUMMARY_HEADER = (
    *(f"accuracy at {share:.0%}" for share in LIFE_SHARES),
    "mean",
    "90% interval holds",
    "median width / RUL",
)


@dataclass(frozen=True)
class ScoredForecast:
    """Holds an asset's true RUL and its forecast quantiles, at one fraction of its life.

    Times are in the monitor's `time_unit`. A quantile that is missing or beyond the horizon is inf.
    A method that gives no interval has NaN for `p05` and `p95`.
    """

    asset: str
    life_share: float
    truth: float
    p05: float = math.inf
    p50: float = math.inf
    p95: float = math.inf

    @property
    def accuracy(self) -> float:
        """This is the median's relative accuracy: 1 - |error| / true RUL, and at least 0."""
        return metrics.relative_accuracy(self.truth, self.p50)

    @property
    def is_covered(self) -> bool:
        """This is true if the 90% interval ends within the horizon and contains the true RUL."""
        return self.p95 < math.inf and metrics.covers(self.truth, self.p05, self.p95)

    @property
    def relative_width(self) -> float:
        """This is the width of the 90% interval divided by the true RUL."""
        high = self.p95 if self.p95 < math.inf else None
        return metrics.relative_width(self.truth, self.p05, high)


def load_histories(name: str, monitor: Monitor) -> list[History]:
    """Load each asset's history from a file of real measurements in the data folder.

    Each asset is taken to fail at its last row. Exit if the file is absent.
    """
    path = DATA / name
    if not path.exists():
        raise SystemExit(f"{name} is absent: set WEARCAST_DATA to the folder of real measurements")
    blocks = defaultdict(list)
    for batch in read_files([path], [monitor]):
        for _, asset, block in batch.deliveries:
            blocks[asset].append(block.rows)
    joined = {asset: np.concatenate(rows) for asset, rows in blocks.items()}
    return [History(asset, rows, float(rows[-1, 0])) for asset, rows in joined.items()]


def replay_forecasts(monitor: Monitor, history: History) -> list[dict[str, Any]]:
    """Replay one asset's history on a numeric time axis, and return its forecast records."""
    return on_channel(replay(monitor, history.rows, history.asset), "forecasts")


def score(
    monitor: Monitor, histories: Iterable[History], shares: Sequence[float] = LIFE_SHARES
) -> list[ScoredForecast]:
    """Replay each asset that failed, and score its forecast at each life fraction in `shares`.

    A life runs from the first row to `failure_time`.
    """
    axis = TimeAxis(stamped=False, unit=monitor.settings.time_unit)
    points = []
    for history in histories:
        if (failure := history.failure_time) is None:
            continue
        life = Life(monitor.name, history.asset, axis, float(history.rows[0, 0]), failure)
        life.forecasts = [
            Forecast(axis.ticks(forecast["time"]), distribution_from_pmf(forecast["pmf"], axis))
            for forecast in replay_forecasts(monitor, history)
        ]
        for share in shares:
            checkpoint = score_checkpoint(life, failure, share, alpha=0.0)
            ticks = checkpoint.truth, checkpoint.p05, checkpoint.p50, checkpoint.p95
            times = (math.inf if tick is None else tick / axis.ticks_per_unit for tick in ticks)
            points.append(ScoredForecast(history.asset, share, *times))
    return points


def lifetime(history: History) -> float:
    """Return the time from a failed asset's first row to its failure."""
    assert history.failure_time is not None
    return history.failure_time - float(history.rows[0, 0])


def summarise(points: Sequence[ScoredForecast]) -> list[str]:
    """Format accuracy, interval coverage and width as table cells under `SUMMARY_HEADER`."""
    by_share = [
        np.mean([point.accuracy for point in points if point.life_share == share])
        for share in LIFE_SHARES
    ]
    accuracies = [*(f"{accuracy:.2f}" for accuracy in by_share), f"{mean_accuracy(points):.3f}"]
    if not has_intervals(points):
        return [*accuracies, "none", "none"]
    width = np.median([point.relative_width for point in points])
    return [*accuracies, f"{coverage(points):.0%}", f"{width:.2f}" if width < math.inf else "open"]


def has_intervals(points: Sequence[ScoredForecast]) -> bool:
    """Return whether the method that made these forecasts gives intervals."""
    return not math.isnan(points[0].p05)


def mean_accuracy(points: Sequence[ScoredForecast]) -> float:
    """Return the mean relative accuracy of the forecasts' medians."""
    return float(np.mean([point.accuracy for point in points]))


def coverage(points: Sequence[ScoredForecast]) -> float:
    """Return the fraction of forecasts whose 90% interval contains the true RUL."""
    return float(np.mean([point.is_covered for point in points]))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, flushing each row as soon as it is computed."""
    print("|", " | ".join(header), "|")
    print("|" + "---|" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def print_scores(title: str, scored: Mapping[str, Sequence[ScoredForecast]]) -> None:
    """Print a table of accuracy and coverage, with one row for each named set of forecasts."""
    rows = ([name, *summarise(points)] for name, points in scored.items())
    print_table((title, *SUMMARY_HEADER), rows)


def repair_costs(groups: Sequence[tuple[Monitor, Sequence[History]]]) -> metrics.RepairCosts:
    """Return the cost rates of following the repair advice, and of the policies it is compared to.

    Each group is a monitor and the histories that it replays, whose time must count cycles. The
    repair terms are those of the last monitor.
    """
    lives, orders = [], []
    for monitor, histories in groups:
        for history in histories:
            forecasts = replay_forecasts(monitor, history)
            dates = (
                (forecast["time"], forecast.get("repair", {}).get("order_in"))
                for forecast in forecasts
            )
            lives.append(lifetime(history))
            orders.append(metrics.order_time(dates) - history.rows[0, 0])
    return metrics.repair_costs(lives, orders, RepairTerms.from_settings(monitor.settings))


def print_repairs(sets: Mapping[str, Sequence[tuple[Monitor, Sequence[History]]]]) -> None:
    """Print each data set's repair costs by policy, as multiples of perfect foresight's cost."""
    rows = []
    for name, groups in sets.items():
        costs = repair_costs(groups)
        rates = costs.advice, costs.best_fixed_age, costs.run_to_failure
        failed = f"{costs.failures} of {sum(len(histories) for _, histories in groups)}"
        rows.append((name, failed, *(f"{rate / costs.perfect_foresight:.3f}" for rate in rates)))
    print_table(("set", "failures", "advice", "best fixed age", "run to failure"), rows)

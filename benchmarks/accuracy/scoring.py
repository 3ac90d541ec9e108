"""Scores forecasts at fixed shares of each life, for every kind's accuracy script.

The forecast in force at a point is the last one at or before it, less the time since it was made.
A missing forecast, or a median beyond the horizon, scores 0. An interval needs both ends to hold
the truth.
"""

import bisect
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tests.support import DATA, on_channel, replay
from wearcast.monitor import Monitor
from wearcast_models.kind import History

LIFE_SHARES = (0.25, 0.5, 0.75, 0.9)
SUMMARY_HEADER = (
    *(f"accuracy at {share:.0%}" for share in LIFE_SHARES),
    "mean",
    "90% interval holds",
    "median width / RUL",
)


@dataclass(frozen=True)
class Point:
    """The true RUL and its forecast quantiles, in the monitor's `time_unit`; inf for a null."""

    asset: str
    life_share: float
    truth: float
    p05: float = math.inf
    p50: float = math.inf
    p95: float = math.inf

    @property
    def accuracy(self) -> float:
        return max(0.0, 1 - abs(self.p50 - self.truth) / self.truth)

    @property
    def is_covered(self) -> bool:
        return self.p05 <= self.truth <= self.p95 < math.inf

    @property
    def relative_width(self) -> float:
        return (self.p95 - self.p05) / self.truth if self.p95 < math.inf else math.inf


def load_histories(name: str, monitor: Monitor) -> list[History]:
    """The assets of a file of real measurements, each failing at its last row."""
    path = DATA / name
    if not path.exists():
        raise SystemExit(f"{name} is absent: set WEARCAST_DATA to the folder of real measurements")
    table = pd.read_csv(path)
    if "asset" not in table:
        table["asset"] = path.name.partition(".")[0]
    if pd.api.types.is_numeric_dtype(table["time"]):
        table["time"] = table["time"] * monitor.ticks_per_unit(stamped=False)
    else:
        stamps = pd.to_datetime(table["time"], utc=True)
        table["time"] = (stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    histories = []
    for asset, part in table.groupby("asset", sort=False):
        columns = part.reindex(columns=["time", *monitor.input_names])
        rows = np.array(columns, dtype=float, order="C")
        histories.append(History(str(asset), rows, float(rows[-1, 0])))
    return histories


def forecasts_of(monitor: Monitor, history: History) -> list[dict[str, Any]]:
    """Replay one asset on a numeric time axis."""
    return on_channel(replay(monitor, history.rows, history.asset), "forecasts")


def score(
    monitor: Monitor, histories: Iterable[History], shares: Sequence[float] = LIFE_SHARES
) -> list[Point]:
    """Replay the assets that failed. A life runs from the first row to `failure_time`."""
    ticks_per_unit = monitor.ticks_per_unit(stamped=False)
    points = []
    for history in histories:
        if history.failure_time is None:
            continue
        forecasts = forecasts_of(monitor, history)
        start, end = history.rows[0, 0] / ticks_per_unit, history.failure_time / ticks_per_unit
        for share in shares:
            time = float(start + share * (end - start))
            points.append(Point(history.asset, share, end - time, *_quantiles_at(forecasts, time)))
    return points


def summarise(points: Sequence[Point]) -> list[str]:
    """The cells under `SUMMARY_HEADER`."""
    by_share = [
        np.mean([point.accuracy for point in points if point.life_share == share])
        for share in LIFE_SHARES
    ]
    width = np.median([point.relative_width for point in points])
    return [
        *(f"{accuracy:.2f}" for accuracy in by_share),
        f"{mean_accuracy(points):.3f}",
        f"{coverage(points):.0%}",
        f"{width:.2f}" if math.isfinite(width) else "open",
    ]


def mean_accuracy(points: Sequence[Point]) -> float:
    return float(np.mean([point.accuracy for point in points]))


def coverage(points: Sequence[Point]) -> float:
    return float(np.mean([point.is_covered for point in points]))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time."""
    print("|", " | ".join(header), "|")
    print("|" + "---|" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def print_scores(title: str, scored: Mapping[str, Sequence[Point]]) -> None:
    """A table with a row of `summarise` for each name."""
    rows = ([name, *summarise(points)] for name, points in scored.items())
    print_table((title, *SUMMARY_HEADER), rows)


def _quantiles_at(forecasts: Sequence[dict[str, Any]], time: float) -> list[float]:
    index = bisect.bisect_right(forecasts, time, key=lambda forecast: forecast["time"]) - 1
    if index < 0 or forecasts[index]["rul"] is None:
        return []
    elapsed = time - forecasts[index]["time"]
    quantiles = (forecasts[index]["rul"][name] for name in ("p05", "p50", "p95"))
    return [math.inf if value is None else max(value - elapsed, 0.0) for value in quantiles]

"""This benchmark scores the bearing kind's alarms on EDP's wind farm, against its logbook.

`python -m benchmarks.accuracy.bearing_farm` prints the farm's tables of docs/kinds/bearing.md.
"""

import csv
import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from benchmarks.accuracy.scoring import load_histories, print_table
from tests.support import DATA, monitor_with, on_channel, readings
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery
from wearcast_models.arrays import Rows
from wearcast_models.settings import DAY_S, YEAR_S

# Each part's column, and its name in the logbook.
PARTS = {
    "gearbox_bearing": ("Gear_Bear_Temp_Avg", "GEARBOX"),
    "generator_bearing": ("Gen_Bear_Temp_Avg", "GENERATOR_BEARING"),
    "winding": ("Gen_Phase1_Temp_Avg", "GENERATOR"),
    "transformer": ("HVTrafo_Phase2_Temp_Avg", "TRANSFORMER"),
}
JANUARY, JULY = (datetime(2016, month, 1, tzinfo=UTC).timestamp() for month in (1, 7))
# This generator ran 5 K hot ever after it was exchanged, and nobody sent `replaced`.
T06_EXCHANGE = datetime(2016, 7, 11, 19, 48, tzinfo=UTC).timestamp()
EXPLAINED_WITHIN_S = 60 * DAY_S
# The day on which each fault begins, and the days that it takes to reach 12 K.
ADDED_FAULTS = ((120, 150), (300, 70), (400, 100), (480, 120), (600, 70))


@functools.cache
def part_logs(part: str) -> dict[str, Rows]:
    """Load each turbine's readings, with the named part's sensor as the temperature."""
    monitor = monitor_with("bearing", columns={"temperature": PARTS[part][0]})
    return {
        history.asset: history.rows for history in load_histories("bearing/edp.csv.gz", monitor)
    }


def replay_farm(logs: Mapping[str, Rows], **settings: Any) -> tuple[list[Any], list[Any]]:
    """Replay all the turbines under one monitor, and return the fired alarms and the forecasts."""
    monitor = monitor_with("bearing", **settings)
    pipeline, records = Pipeline([monitor]), []
    for asset, rows in logs.items():
        records += pipeline.apply(Delivery(monitor, asset, readings(rows)))
    records += pipeline.finish()
    fired = [record for record in on_channel(records, "alarms") if record["state"] == "firing"]
    return fired, on_channel(records, "forecasts")


@functools.cache
def _logbook() -> dict[tuple[str, str], list[float]]:
    entries = defaultdict(list)
    with (DATA / "bearing/edp_logbook.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            time = datetime.fromisoformat(row["Timestamp"]).timestamp()
            entries[row["Turbine_ID"], row["Component"]].append(time)
    return entries


def _is_scored(part: str, record: Mapping[str, Any]) -> bool:
    """Return False for the records of T06's winding after its generator was exchanged."""
    asset, time = record["asset"], record["time"]
    return not ((part, asset) == ("winding", "T06") and time > T06_EXCHANGE)


def _is_unexplained(part: str, alarm: Mapping[str, Any]) -> bool:
    entries = _logbook()[alarm["asset"], PARTS[part][1]]
    is_logged = any(0 <= time - alarm["time"] <= EXPLAINED_WITHIN_S for time in entries)
    return _is_scored(part, alarm) and not is_logged


def score_farm(start: float, farm: str | None, *, names_parts: bool = True) -> dict[str, Any]:
    """Replay every part of the farm from `start`, and count the alarms that no log entry explains.

    The result has a count under each alarm rule's name. `years`, `forecasts` and `faulty` count the
    component-years after the baseline, their forecasts, and those with a fault. `parts` names the
    parts with an unexplained fault alarm, and `T06` is the time of the first alarm on the exchanged
    generator.
    """
    score: dict[str, Any] = defaultdict(int, parts=set())
    for part in PARTS:
        logs = {asset: rows[rows[:, 0] >= start] for asset, rows in part_logs(part).items()}
        fired, forecasts = replay_farm(logs, farm=farm, part=part if names_parts else "bearing")
        for alarm in fired:
            score[alarm["rule"]] += _is_unexplained(part, alarm)
            if alarm["rule"] == "fault_detected" and _is_unexplained(part, alarm):
                score["parts"].add(f"{alarm['asset']} {part.replace('_', ' ')}")
            if not _is_scored(part, alarm) and alarm["rule"] == "fault_detected":
                score.setdefault("T06", alarm["time"])
        scored = [
            record
            for record in forecasts
            if record["status"] != "learning" and _is_scored(part, record)
        ]
        for asset in logs:
            times = [record["time"] for record in scored if record["asset"] == asset]
            score["years"] += (times[-1] - times[0]) / YEAR_S if times else 0
        score["forecasts"] += len(scored)
        score["faulty"] += sum(record["status"] != "healthy" for record in scored)
    return score


def lead_days(asset: str, onset_day: float, life_days: float, farm: str | None) -> float:
    """Add a linear 12 K fault to a gearbox bearing. Return the days of warning, 0 if missed."""
    onset, end = JANUARY + onset_day * DAY_S, JANUARY + (onset_day + life_days) * DAY_S
    logs = {name: rows[rows[:, 0] <= end] for name, rows in part_logs("gearbox_bearing").items()}
    logs[asset][:, 1] += 12 * np.maximum(logs[asset][:, 0] - onset, 0) / (end - onset)
    fired, _ = replay_farm(
        logs if farm else {asset: logs[asset]}, farm=farm, part="gearbox_bearing"
    )
    times = [
        alarm["time"]
        for alarm in fired
        if (alarm["asset"], alarm["rule"]) == (asset, "fault_detected")
    ]
    return (end - min((time for time in times if time > onset), default=end)) / DAY_S


def _farm_rows(alarmed: set[str]) -> Iterator[list[str]]:
    for names_parts in (True, False):
        for month, start in (("January", JANUARY), ("July", JULY)):
            for farm in ("all", None):
                score = score_farm(start, farm, names_parts=names_parts)
                alarmed |= score["parts"]
                found = score.get("T06", math.nan)
                yield [
                    "as `init` sets it" if names_parts else "all `bearing`",
                    month,
                    "yes" if farm else "no",
                    f"{score['fault_detected']} in {score['years']:.1f}",
                    f"{score['fault_detected'] / score['years']:.2f}",
                    str(score["rul_low"] + score["failed"]),
                    str(score["sensor"]),
                    f"{score['faulty'] / score['forecasts']:.1%}",
                    "never" if math.isnan(found) else f"{datetime.fromtimestamp(found, UTC):%d %b}",
                ]


def _lead_rows() -> Iterator[list[str]]:
    for onset_day, life_days in ADDED_FAULTS:
        cells = [f"{onset_day} to {onset_day + life_days}"]
        for farm in ("all", None):
            leads = [lead_days(name, onset_day, life_days, farm) for name in part_logs("winding")]
            cells.append(f"{min(leads):.0f} to {max(leads):.0f} d")
        yield cells


def main() -> None:
    """Print the farm's table of alarms, and the table of warning times for added faults."""
    header = "`part`", "start", "`farm`", "fault alarms in component-years", "a component-year"
    others = "critical alarms", "`sensor` alarms", "forecasts with a fault", "T06's generator"
    alarmed: set[str] = set()
    print_table((*header, *others), _farm_rows(alarmed))
    print(f"Parts with an unexplained fault alarm in any row: {', '.join(sorted(alarmed))}\n")
    print_table(("12 K added over days", "lead with `farm`", "lead without"), _lead_rows())


if __name__ == "__main__":
    main()

"""Measures the CPU time and memory of a worker's process. It needs Linux's `/proc`."""

import os
from collections import Counter
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

_STAGES = ("ingest", "condition", "track", "forecast", "checkpoint")


class CostMeter:
    """Measures what a worker has cost since the meter was made."""

    def __init__(self, worker):
        self._worker, self._before = worker, _metrics(worker)
        self._start_s = cpu_seconds(worker.process)

    def read(self, readings):
        """Return the CPU seconds per reading, and a breakdown as text.

        The worker must have applied exactly this many readings, and rejected none.
        """
        cost_s = (cpu_seconds(self._worker.process) - self._start_s) / readings
        added = _metrics(self._worker)
        added.subtract(self._before)
        assert added["wearcast_readings_total"] == readings
        assert not added["wearcast_records_total", "rejected"]
        stages = {
            stage: added["wearcast_stage_cpu_seconds_total", stage] / readings for stage in _STAGES
        }
        stages["Kafka and Faust"] = cost_s - sum(stages.values())
        status = Path(f"/proc/{self._worker.process.pid}/status").read_text()
        return cost_s, (
            f"  µs: {', '.join(f'{name} {1e6 * cpu_s:.1f}' for name, cpu_s in stages.items())}\n"
            f"  at most {int(status.partition('VmHWM:')[2].split()[0]) / 1024:,.0f} MB,"
            f" changelog {added['wearcast_changelog_bytes_total'] / readings:,.0f} B a reading,"
            f" {added['wearcast_records_total', 'forecasts']:,.0f} forecasts"
        )


def cpu_seconds(process):
    """Return the user and system CPU time of all threads of a process."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _metrics(worker):
    """Return the worker's metrics: totals by name, and single series by name and label values."""
    values = Counter()
    for family in text_string_to_metric_families(worker.get("/metrics")):
        for sample in family.samples:
            values[sample.name] += sample.value
            values[sample.name, *sample.labels.values()] = sample.value
    return values

"""A worker on Apache Kafka: `python -m benchmarks.worker [PART...]`.

Costs are the CPU time of the worker's whole process at its default settings, checkpoints included,
and not the broker's. Delays are wall time, and want a quiet machine. All fleets are simulated.
"""

import argparse
import asyncio
import contextlib
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.worker import assets
from benchmarks.worker.assets import READINGS_PER_DAY
from benchmarks.worker.fleet import Fleet, TelegrafFleet, fresh_cluster
from benchmarks.worker.meter import CostMeter, cpu_seconds
from benchmarks.worker.pace import send_live
from tests.broker import best_broker

PARTS = ("live", "latency", "scale", "forms")
_WARM_UP_ROUNDS = 12


class Benchmark:
    """Runs the parts of the benchmark on one broker, and prints their results."""

    def __init__(self, address, directory):
        self._address, self._directory = address, directory

    def live(self, count=3000, seconds=60):
        """Compare the cost of a worker and a bare consumer that read the same live topic."""
        with self._running(assets.batteries(), count, warm_up_rounds=70) as (fleet, worker):
            command = sys.executable, "-m", "benchmarks.worker.bare_consumer"
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            with subprocess.Popen([*command, self._address, fleet.topic], **pipes) as bare:
                bare.stdout.readline()
                meter, start_s, total = CostMeter(worker), cpu_seconds(bare), count * seconds
                asyncio.run(send_live(fleet, seconds, count, lambda: time.sleep(3)))
                bare_s = (cpu_seconds(bare) - start_s) / total
                cost_s, details = meter.read(total)
                assert int(bare.communicate()[0]) == total
        print(
            f"{count:,} cells at 1 Hz, live: {1e6 * cost_s:.1f} µs a reading,"
            f" the bare consumer {1e6 * bare_s:.1f} µs: {cost_s / bare_s:.1f} times\n{details}"
        )

    def latency(self, count=10_000, rounds=2 * READINGS_PER_DAY):
        """Measure the rate on a backlog of two days, and then the alarm delay at half that rate."""
        template = assets.turbines(rounds)
        backlog_s = self._backlog("turbines, 5% faulty", template, count, rounds)
        self._delays(template, count, rounds, 0.5 / backlog_s)

    def scale(self):
        """Compare the cost of a reading in fleets of 1,000 and 100,000 turbines.

        Both get whole days, so that a reading bears the same share of a forecast.
        """
        template, title = assets.turbines(10 * READINGS_PER_DAY), "turbines, 5% faulty"
        small_s = self._backlog(title, template, 1000, 10 * READINGS_PER_DAY)
        large_s = self._backlog(title, template, 100_000, READINGS_PER_DAY, "--cache-mb=4096")
        print(f"A reading costs {large_s / small_s:.2f} times as much in the larger fleet")

    def forms(self):
        """Compare the cost of plain JSON, Telegraf's JSON, and turbines that are still learning."""
        healthy = assets.healthy_turbines(assets.WATCHED_AGE)
        self._backlog("healthy turbines", healthy, 1000, 5 * READINGS_PER_DAY)
        self._backlog(
            "of them as Telegraf JSON", healthy, 1000, 5 * READINGS_PER_DAY, form=TelegrafFleet
        )
        learning = assets.healthy_turbines(assets.LEARNING_AGE)
        self._backlog("turbines on day 80 of their baseline", learning, 1000, 5 * READINGS_PER_DAY)

    @contextlib.contextmanager
    def _running(self, template, count, *options, form=Fleet, warm_up_rounds=_WARM_UP_ROUNDS):
        """Yield a fleet and a worker that has loaded its states and its compiled code."""
        with fresh_cluster(self._address, self._directory) as cluster:
            fleet, started = form(cluster, template, count), time.monotonic()
            worker = fleet.start_worker(*options).wait_until_ready()
            print(
                f"\n{fleet.stored_bytes / 1000:.1f} KB stored an asset;"
                f" ready, with no local state, in {time.monotonic() - started:.0f} s"
            )
            fleet.publish(fleet.next_messages(warm_up_rounds))
            fleet.settle()
            yield fleet, worker

    def _backlog(self, title, template, count, rounds, *options, form=Fleet):
        with self._running(template, count, *options, form=form) as (fleet, worker):
            meter = CostMeter(worker)
            fleet.publish(fleet.next_messages(rounds))
            fleet.settle()
            cost_s, details = meter.read(count * rounds)
        print(f"{count:,} {title}: {1e6 * cost_s:.1f} µs a reading, {1 / cost_s:,.0f} a second")
        print(details)
        return cost_s

    def _delays(self, template, count, rounds, rate):
        with self._running(template, count) as (fleet, worker):
            meter = CostMeter(worker)
            sending = send_live(fleet, rounds, rate, fleet.settle)
            delays_s = asyncio.run(sending)
            cost_s, details = meter.read(count * rounds)
        median, p99 = np.quantile(delays_s, [0.5, 0.99])
        print(
            f"live at {rate:,.0f} a second, {cost_s * rate:.0%} of a core: reading to alarm median"
            f" {median:.2f} s, p99 {p99:.2f} s, of {len(delays_s)} alarms\n{details}"
        )


def main():
    """Start a broker, and run the parts named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    sys.stdout.reconfigure(line_buffering=True)
    # Clients complain while new topics elect their leaders.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as directory, best_broker(Path(directory)) as broker:
        print(broker.description)
        benchmark = Benchmark(broker.address, Path(directory))
        for part in parts:
            getattr(benchmark, part)()


if __name__ == "__main__":
    main()

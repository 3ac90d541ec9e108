"""Times how soon `wearcast serve` has read a large fleet, and its page opens in Chromium.

The records are synthetic. Every asset has an RUL, and one in twenty has an alarm.
"""

import argparse
import contextlib
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
import uuid
from pathlib import Path

from playwright.sync_api import sync_playwright

from deploy.local_kafka import free_port
from tests.broker import best_broker
from tests.kafka.cluster import Cluster, wait_for
from tests.views.records import alarm, forecast

# This script returns the milliseconds since navigation began, once the page holds the table.
_TABLE_SHOWN_MS = "() => document.querySelector('.fleet .name') && performance.now()"
_PAGE_LOADS = 5


def publish(cluster, assets, forecasts):
    """Publish `forecasts` daily forecasts for each asset, and an alarm for one asset in twenty."""
    names = [f"T{number:05}" for number in range(assets)]
    for day in range(forecasts):
        records = [
            forecast(name, day, "degrading", 100 + n % 900 - day / 10, farm=f"farm-{n // 50}")
            for n, name in enumerate(names)
        ]
        cluster.publish([record.encoded for record in records], name="forecasts")
    cluster.publish([alarm(name).encoded for name in names[::20]], name="alarms")


@contextlib.contextmanager
def serving(cluster, title):
    """Run `wearcast serve`, and yield its URL once it is ready.

    When it has stopped, print its start-up time, CPU time and peak memory under `title`.
    """
    listen = f"127.0.0.1:{free_port()}"
    options = f"--broker={cluster.address}", f"--prefix={cluster.prefix}", f"--listen={listen}"
    started = time.monotonic()
    process = subprocess.Popen(
        [sys.executable, "-m", "wearcast", "serve", *options],
        cwd=cluster.directory,
        stderr=subprocess.DEVNULL,
    )

    def is_ready():
        with contextlib.suppress(OSError), urllib.request.urlopen(f"http://{listen}/readyz"):
            return True

    try:
        wait_for(is_ready, "the server")
        ready_s = time.monotonic() - started
        yield f"http://{listen}/"
    finally:
        process.terminate()
        usage = os.wait4(process.pid, 0)[2]
    cpu_s, peak_mb = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    print(f"{title}: ready in {ready_s:.1f} s; {cpu_s:.1f} s of CPU and {peak_mb:.0f} MB in all")


def time_page_loads(address):
    """Load the page several times, and print the median and maximum time until its table shows."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        times = []
        for _ in range(_PAGE_LOADS):
            page = browser.new_page()
            page.goto(address)
            times.append(page.wait_for_function(_TABLE_SHOWN_MS).json_value() / 1000)
            page.close()
    print(f"The page opens in {statistics.median(times):.2f} s (at most {max(times):.2f} s)")


def main():
    """Publish a fleet, then time the server without and with its SQLite cache, and the page."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=10_000)
    parser.add_argument("--forecasts", type=int, default=10, help="for each asset")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory, best_broker(Path(directory)) as broker:
        cluster = Cluster(broker.address, f"bench-{uuid.uuid4().hex[:8]}", Path(directory))
        publish(cluster, arguments.assets, arguments.forecasts)
        with serving(cluster, "With no store"):
            pass
        with serving(cluster, "With its store") as address:
            time_page_loads(address)
        topics = [cluster.topic(name) for name in ("forecasts", "alarms")]
        cluster.with_admin(lambda admin: admin.delete_topics(topics))


if __name__ == "__main__":
    main()

"""Measures the time and memory of a `wearcast` command, and runs a benchmark's named parts."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

COST_HEADER = "wall", "CPU", "memory", "runs"

# Starts the command from a small process, since a child's peak memory begins at its parent's.
_MEASURE_SCRIPT = """
import os, resource, subprocess, sys, time
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
start = time.monotonic()
done = subprocess.run(sys.argv[2:], capture_output=True, text=True)
wall_s, usage = time.monotonic() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
print(wall_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
sys.exit(done.stderr if done.returncode else 0)
"""


class Cost(NamedTuple):
    """Holds a command's wall time, CPU time and peak memory, as the medians of `runs` runs."""

    wall_s: float
    cpu_s: float
    memory_mb: float
    runs: int = 1

    def cells(self):
        """Format the measurements as table cells under `COST_HEADER`."""
        times = (
            f"{seconds:.{2 if seconds < 10 else 1}f} s" for seconds in (self.wall_s, self.cpu_s)
        )
        return *times, f"{self.memory_mb:.0f} MB", self.runs


def measure_command(arguments, cores=1, **variables):
    """Run `wearcast` once with these arguments on `cores` cores, and return its `Cost`.

    `variables` are added to the environment. Python is allowed to cache its bytecode, since an
    installation by pip would have it.
    """
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [
        sys.executable,
        "-c",
        _MEASURE_SCRIPT,
        cores,
        sys.executable,
        "-m",
        "wearcast",
        *arguments,
    ]
    output = subprocess.check_output(list(map(str, command)), env=environment)
    return Cost(*map(float, output.split()))


def median_cost(costs):
    """Combine the costs of several runs into one, by taking the median of each measurement."""
    wall_s, cpu_s, memory_mb, _ = map(statistics.median, zip(*costs, strict=True))
    return Cost(wall_s, cpu_s, memory_mb, len(costs))


def measure_median(arguments, runs, **options):
    """Run a `wearcast` command `runs` times, and return its median `Cost`.

    An extra first run compiles whatever is missing, and is not counted.
    """
    return median_cost([measure_command(arguments, **options) for _ in range(1 + runs)][1:])


def run_parts(description, *parts):
    """Run the benchmark functions that the command line names, or all of them if it names none.

    Each function is passed an empty temporary folder.
    """
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(by_name))
    for name in parser.parse_args().parts or by_name:
        if name not in by_name:
            parser.error(f"there is no part {name}")
        with tempfile.TemporaryDirectory() as folder:
            by_name[name](Path(folder))

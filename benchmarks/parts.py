"""The command line of a benchmark whose parts can be run alone, and the cost of a command."""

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
    wall_s: float
    cpu_s: float
    memory_mb: float
    runs: int = 1

    def cells(self):
        times = (
            f"{seconds:.{2 if seconds < 10 else 1}f} s" for seconds in (self.wall_s, self.cpu_s)
        )
        return *times, f"{self.memory_mb:.0f} MB", self.runs


def measure_command(arguments, cores=1, **variables):
    """Of `wearcast` with these arguments. Python keeps its bytecode, as pip would have made it."""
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
    wall_s, cpu_s, memory_mb, _ = map(statistics.median, zip(*costs, strict=True))
    return Cost(wall_s, cpu_s, memory_mb, len(costs))


def measure_median(arguments, runs, **options):
    """After one more run, which compiles whatever is missing."""
    return median_cost([measure_command(arguments, **options) for _ in range(1 + runs)][1:])


def run_parts(description, *parts):
    """Run those that are named, or all. Each is given an empty folder."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(by_name))
    for name in parser.parse_args().parts or by_name:
        if name not in by_name:
            parser.error(f"there is no part {name}")
        with tempfile.TemporaryDirectory() as folder:
            by_name[name](Path(folder))

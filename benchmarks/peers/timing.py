"""Compares Wearcast with a peer that runs in an environment of its own.

Both sides run on one core, in turn, once to warm up and then as often as each other, with a new
seed each time. Each side's time is the median of its runs, in CPU time.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks.peers.serving import Task, timed

RUNS = 15
TIME_HEADER = ("work", "Wearcast (µs)", "peer", "peer (µs)", "times faster")
AGREEMENT_HEADER = ("answer", "Wearcast", "peer", "gap", "allowed", "wrong model", "its gap")
# The probability that two sides with the same model are found to differ by chance.
_FALSE_ALARM = 0.001

# A side takes a seed, and returns the CPU seconds and the answer of one run.
Side = Callable[[int], Sequence[float]]
Peer = Callable[[str, dict[str, Any]], Side]


class Runs(NamedTuple):
    """One side's runs are summarised by their median CPU time and the answer of each run."""

    seconds: float
    answers: Sequence[float]


@contextlib.contextmanager
def open_peer(description: str, script: str) -> Iterator[Peer]:
    """Start a peer script of this folder, under the interpreter that `--peer-python` names.

    Yield a function that turns a task's name and inputs into a `Side` that runs in the peer.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--peer-python", default=sys.executable)
    command = [parser.parse_args().peer_python, str(Path(__file__).with_name(script))]
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:

        def ask(name: str, work: dict[str, Any], seed: int) -> Sequence[float]:
            print(json.dumps([name, work, seed]), file=process.stdin, flush=True)
            if not (reply := process.stdout.readline()):
                raise SystemExit(f"{script} failed; --peer-python must hold its requirements")
            return json.loads(reply)

        yield lambda name, work: lambda seed: ask(name, work, seed)


def local_side(task: Task) -> Side:
    """Return a `Side` that times the task in this process."""
    return lambda seed: timed(task, seed)


def run_interleaved(*sides: Side, runs: int = RUNS, warm_up: bool = True) -> list[Runs]:
    """Run the sides in alternation, so that a slow period of the machine affects them all."""
    results = np.array([[side(seed) for side in sides] for seed in range(not warm_up, runs + 1)])
    seconds, answers = results[-runs:].T
    return [
        Runs(float(np.median(side_seconds)), side_answers)
        for side_seconds, side_answers in zip(seconds, answers, strict=True)
    ]


def time_row(work: str, own_s: float, peer: str, peer_s: float) -> list[str]:
    """Format both sides' times and their ratio as a row under `TIME_HEADER`."""

    def shown(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    return [work, shown(1e6 * own_s), peer, shown(1e6 * peer_s), shown(peer_s / own_s)]


def monte_carlo_tolerance(first: Sequence[float], second: Sequence[float]) -> float:
    """Return how far the means of two sets of answers may differ by chance, by Welch's test."""
    interval = stats.ttest_ind(first, second, equal_var=False).confidence_interval(1 - _FALSE_ALARM)
    return float(interval.high - interval.low) / 2


def agreement_row(
    answer: str, ours: Runs, theirs: Runs, wrong: tuple[str, Runs], allowed: float | None = None
) -> list[str]:
    """Compare both sides' answers, and return a row under `AGREEMENT_HEADER`.

    Exit unless the sides agree and Wearcast with the `wrong` model disagrees. Filters that draw no
    random numbers need the tolerance `allowed`.
    """
    (fault, mistaken), peer_mean = wrong, np.mean(theirs.answers)
    gap, wrong_gap = (abs(np.mean(runs.answers) - peer_mean) for runs in (ours, mistaken))
    limit, wrong_limit = (
        allowed or monte_carlo_tolerance(runs.answers, theirs.answers) for runs in (ours, mistaken)
    )
    if not gap <= limit:
        raise SystemExit(f"{answer}: the sides differ by {gap:.3g}, and {limit:.3g} is allowed")
    if not wrong_gap > wrong_limit:
        raise SystemExit(f"{answer}: {fault} passes too, {wrong_gap:.3g} off of {wrong_limit:.3g}")
    means = f"{np.mean(ours.answers):.5g}", f"{peer_mean:.5g}"
    return [answer, *means, f"{gap:.2g}", f"{limit:.2g}", fault, f"{wrong_gap:.2g}"]

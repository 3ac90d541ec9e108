"""Times our side of a comparison, and runs a peer's side in its own environment."""

import argparse
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_REPEATS = 15


def best_us(run: Callable[[], float], steps: int) -> tuple[float, float]:
    """The least CPU time of a step, and the answer that `run` returns."""
    best, answer = math.inf, run()
    for _ in range(_REPEATS):
        start = time.process_time()
        run()
        best = min(best, time.process_time() - start)
    return 1e6 * best / steps, answer


def run_peer(description: str, script: str, work: dict[str, Any]) -> Any:
    """Give `work` to a script in this folder, under the interpreter that `--peer-python` names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--peer-python", default=sys.executable)
    command = [parser.parse_args().peer_python, str(Path(__file__).with_name(script))]
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    output = subprocess.check_output(command, input=json.dumps(work), text=True, env=one_thread)
    return json.loads(output)

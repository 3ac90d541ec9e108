"""Times tasks for both sides of a comparison, using only the standard library.

A peer's interpreter imports this module too, and need not have Wearcast's dependencies.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

# Sets up a run from its seed, and returns the part that is timed, which gives the answer.
Task = Callable[[int], Callable[[], float]]


def timed(task: Task, seed: int) -> tuple[float, float]:
    """Run a task with a seed, and return the CPU seconds that it took and its answer."""
    run = task(seed)
    start = time.process_time()
    answer = run()
    return time.process_time() - start, float(answer)


def serve(*makers: Callable[[dict[str, Any]], Task]) -> None:
    """Time one task for each JSON line of standard input, and print its seconds and answer.

    A line holds the name of one of the `makers`, the inputs for that function, and a seed.
    """
    by_name = {maker.__name__: maker for maker in makers}
    for line in sys.stdin:
        name, work, seed = json.loads(line)
        print(json.dumps(timed(by_name[name](work), seed)), flush=True)

"""The timing that both sides share. It needs only the standard library, as any peer may run it."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

# Sets up a run from its seed, and returns the part that is timed, which gives the answer.
Task = Callable[[int], Callable[[], float]]


def timed(task: Task, seed: int) -> tuple[float, float]:
    """CPU seconds, and the answer."""
    run = task(seed)
    start = time.process_time()
    answer = run()
    return time.process_time() - start, float(answer)


def serve(*makers: Callable[[dict[str, Any]], Task]) -> None:
    """Answer each line of standard input: a maker's name, its work, and a seed."""
    by_name = {maker.__name__: maker for maker in makers}
    for line in sys.stdin:
        name, work, seed = json.loads(line)
        print(json.dumps(timed(by_name[name](work), seed)), flush=True)

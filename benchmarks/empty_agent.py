"""A Faust agent that does nothing, as the yardstick for `benchmarks.worker`.

Arguments: broker, topic, number of messages, data directory. Prints CPU seconds a message.
"""

import asyncio
import os
import sys
import time

import faust


def main(broker, topic, count, directory):
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    app = faust.App(
        f"{topic}.empty-agent",
        broker=f"kafka://{broker}",
        datadir=directory,
        topic_disable_leader=True,
        web_enabled=False,
        loop=loop,
    )

    @app.agent(app.topic(topic))
    async def empty(stream):
        seen = 0
        async for _ in stream:
            seen += 1
            if seen == 1:
                start = time.process_time()
            if seen == count:
                cost_s = (time.process_time() - start) / (count - 1)
                print(f"\n{cost_s}", file=sys.__stdout__, flush=True)
                os._exit(0)

    app.finalize()
    faust.Worker(app, loop=loop, loglevel="error", quiet=True).execute_from_commandline()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4])

"""Parses each message of a topic and does nothing else, as the baseline for a worker's cost.

Its arguments are a broker and a topic. It prints a line when it is ready, and its count of messages
when its standard input closes.
"""

import asyncio
import sys

import orjson
from aiokafka import AIOKafkaConsumer


async def main(broker, topic):
    count = 0
    async with AIOKafkaConsumer(topic, bootstrap_servers=broker, group_id=f"{topic}.bare") as bare:
        await bare.seek_to_end()
        print("ready", flush=True)
        closing = asyncio.create_task(asyncio.to_thread(sys.stdin.read))
        while not closing.done():
            for records in (await bare.getmany(timeout_ms=1000)).values():
                count += len([orjson.loads(record.value) for record in records])
    print(count)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))

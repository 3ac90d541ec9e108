"""Sends a fleet's readings evenly in time, and notes how long its alarms take."""

import asyncio
import itertools
import time

import orjson
from aiokafka import AIOKafkaConsumer, TopicPartition

BATCHES_PER_SECOND = 50


async def send_live(fleet, rounds, rate, until_done):
    """Send readings at `rate` a second, and return the delay of each alarm in seconds.

    A delay counts from when the reading that raised the alarm was due to be sent. A sender that
    falls behind therefore counts against the worker, and cannot hide a stall.
    """
    size, received = round(rate / BATCHES_PER_SECOND), []
    times, count = fleet.next_times(rounds), len(fleet.names)
    messages, cluster = fleet.next_messages(rounds), fleet.cluster

    async def listen(consumer):
        async for record in consumer:
            received.append((time.monotonic(), orjson.loads(record.value)))

    async with (
        fleet.producer() as producer,
        AIOKafkaConsumer(bootstrap_servers=cluster.address) as consumer,
    ):
        consumer.assign([alarms := TopicPartition(cluster.topic("alarms"), 0)])
        await consumer.seek_to_end()
        first = await consumer.position(alarms)
        listening, begun = asyncio.create_task(listen(consumer)), time.monotonic()
        sent = 0
        while sent < rounds * count:
            await asyncio.sleep(begun + sent / rate - time.monotonic())
            due = size * (1 + int((time.monotonic() - begun) * rate / size))
            await fleet.send(producer, list(itertools.islice(messages, due - sent)))
            sent = due
        await asyncio.to_thread(until_done)
        assert len(received) == (await consumer.end_offsets([alarms]))[alarms] - first
        listening.cancel()
    numbers = {name: number for number, name in enumerate(fleet.names)}
    return [
        at
        - begun
        - (times.index(alarm["time"]) * count + numbers[alarm["asset"]]) // size * size / rate
        for at, alarm in received
    ]

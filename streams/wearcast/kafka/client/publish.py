"""Sends messages to the workers' `readings` topic, and waits for Kafka to acknowledge them."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Iterable
from concurrent.futures import Future

from aiokafka import AIOKafkaProducer, errors

from wearcast.errors import WearcastError
from wearcast.kafka.client.connection import BROKER_TIMEOUT_S, Connection
from wearcast.kafka.client.creation import TopicSpec, create_topics
from wearcast.kafka.client.history import Headers
from wearcast.kafka.client.topics import MAX_BATCH_BYTES, UNCOMPACTED

# A message is an asset's name, its JSON, and optionally Kafka headers.
OutgoingMessage = tuple[str, bytes] | tuple[str, bytes, Headers]

_MAX_WAITING_MESSAGES = 1024
_MAX_UNACKNOWLEDGED_BYTES = 4 * 2**20


def send(connection: Connection, messages: Iterable[OutgoingMessage]) -> int:
    """Send messages to the `readings` topic, in order and keyed by asset. Return their count.

    A message is (asset, JSON) or (asset, JSON, Kafka headers). The call creates the topic if
    needed, and raises `WearcastError` unless Kafka acknowledges them all. `messages` may sleep to
    keep a pace: what it has already yielded goes out meanwhile.
    """
    asyncio.run(_prepare_readings_topic(connection))
    sender = _Sender(connection)
    sender.start()
    try:
        for message in messages:
            sender.put(message)
    except Exception:
        sender.finish()
        raise
    return sender.finish()


async def _prepare_readings_topic(connection: Connection) -> None:
    await connection.wait_until_reachable(BROKER_TIMEOUT_S)
    try:
        async with connection.admin() as admin:
            wanted = {connection.topic("readings"): TopicSpec(1, UNCOMPACTED)}
            await asyncio.wait_for(create_topics(admin, wanted), BROKER_TIMEOUT_S)
    except (errors.KafkaError, TimeoutError) as error:
        raise WearcastError(f"Kafka at {connection} failed: {error!r}. Try again.") from error


class _Sender(threading.Thread):
    """Runs the producer's event loop in a thread, so that the caller can be blocking code."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(name="sender", daemon=True)
        self._connection = connection
        self._topic = connection.topic("readings")
        # None marks the end of the messages.
        self._waiting: queue.Queue[OutgoingMessage | None] = queue.Queue(_MAX_WAITING_MESSAGES)
        self._outcome: Future[int] = Future()
        self._acknowledged = 0

    def put(self, message: OutgoingMessage | None) -> None:
        """Queue a message, and block while the queue is full. Raise if sending has failed."""
        while not self._outcome.done():
            with contextlib.suppress(queue.Full):
                self._waiting.put(message, timeout=0.2)
                return
        self._outcome.result()

    def finish(self) -> int:
        """Wait until all queued messages are acknowledged, and return their count."""
        self.put(None)
        return self._outcome.result()

    def run(self) -> None:
        try:
            asyncio.run(self._deliver())
        except (errors.KafkaError, TimeoutError) as error:
            self._outcome.set_exception(self._explain(error))
        except BaseException as error:
            self._outcome.set_exception(error)
        else:
            self._outcome.set_result(self._acknowledged)

    async def _deliver(self) -> None:
        producer = AIOKafkaProducer(
            enable_idempotence=True,
            max_batch_size=MAX_BATCH_BYTES,
            **self._connection.client_options(),
        )
        try:
            await asyncio.wait_for(producer.start(), BROKER_TIMEOUT_S)
            has_ended = False
            while not has_ended:
                batch, has_ended = await self._next_batch()
                # An idempotent producer would retry for ever.
                await asyncio.wait_for(self._send_batch(producer, batch), BROKER_TIMEOUT_S)
                self._acknowledged += len(batch)
        finally:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(producer.stop(), 1)

    async def _next_batch(self) -> tuple[list[OutgoingMessage], bool]:
        """Wait for queued messages. Return a batch of them, and whether the input has ended."""
        while self._waiting.empty():
            await asyncio.sleep(0.01)
        batch: list[OutgoingMessage] = []
        size = 0
        while size < _MAX_UNACKNOWLEDGED_BYTES and not self._waiting.empty():
            if (message := self._waiting.get()) is None:
                return batch, True
            batch.append(message)
            size += len(message[1])
        return batch, False

    async def _send_batch(self, producer: AIOKafkaProducer, batch: list[OutgoingMessage]) -> None:
        sent = [
            await producer.send(
                self._topic, json, asset.encode(), headers=next(iter(headers), None)
            )
            for asset, json, *headers in batch
        ]
        await asyncio.gather(*sent)

    def _explain(self, error: Exception) -> WearcastError:
        cause = f"Kafka at {self._connection} stopped answering"
        if isinstance(error, errors.TopicAuthorizationFailedError):
            cause = f"This user may not write to {self._topic}"
        elif isinstance(error, errors.MessageSizeTooLargeError):
            cause = f"A message is too large for {self._topic}: see its max.message.bytes"
        elif isinstance(error, errors.KafkaError) and not error.retriable:
            cause = f"Kafka refused messages for {self._topic} ({error})"
        return WearcastError(
            f"{cause}. The first {self._acknowledged:,} messages arrived, and some more may have. "
            "You may send all again: a worker rejects readings older than an asset's newest."
        )

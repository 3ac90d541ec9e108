"""A live page's server in a thread of the test."""

import asyncio
import contextlib
import threading
import time
import urllib.error
import urllib.request
from concurrent.futures import Future

import orjson

from wearcast.views.live_fleet import LiveFleet
from wearcast.views.server import serve_fleet
from wearcast.views.store import PageStore


class ServerThread:
    """`feed` is given the fleet, and runs beside the server."""

    def __init__(self, feed=None, path=None, quiet_after_s=None):
        self._started = Future()
        work = self._run(feed, path, quiet_after_s)
        self._thread = threading.Thread(target=asyncio.run, args=[work], daemon=True)

    def __enter__(self):
        self._thread.start()
        self.address = f"http://127.0.0.1:{self._started.result(60)}"
        return self

    def __exit__(self, *_):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._task.cancel)
            self._thread.join(60)

    async def _run(self, feed, path, quiet_after_s):
        self._loop, self._task = asyncio.get_running_loop(), asyncio.current_task()
        with (
            contextlib.closing(PageStore(path)) as store,
            contextlib.suppress(asyncio.CancelledError),
        ):
            self.fleet = LiveFleet(store, quiet_after_s)
            async with serve_fleet(self.fleet, "127.0.0.1", 0, {"source": "A test."}) as port:
                self._started.set_result(port)
                try:
                    await (feed(self.fleet) if feed else asyncio.Event().wait())
                finally:
                    self.fleet.save()

    def send(self, *records, ago_s=0):
        async def take():
            for record in records:
                self.fleet.apply_record(record.channel, record.encoded, time.time() - ago_s)
            self.fleet.is_caught_up = True

        asyncio.run_coroutine_threadsafe(take(), self._loop).result(60)

    def get(self, path, method="GET"):
        """The JSON, or the status of a refusal."""
        request = urllib.request.Request(self.address + path, method=method)
        try:
            with urllib.request.urlopen(request, timeout=60) as reply:
                return orjson.loads(reply.read())
        except urllib.error.HTTPError as error:
            error.close()
            return error.code

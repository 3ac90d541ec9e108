"""Provides the HTTP helpers that the live page's server and a worker's server share."""

import contextlib
import os
from collections.abc import AsyncIterator, Mapping

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from wearcast.errors import UsageError

# A name may hold any character, a slash and a line break too.
ASSET_ROUTE = r"/assets/{asset:[\s\S]+}"

_DEFAULT_LIMIT = 100
_MAX_LIMIT = 100_000


@contextlib.asynccontextmanager
async def serve_routes(routes: Mapping[str, Handler], host: str, port: int) -> AsyncIterator[int]:
    """Serve these GET routes while the context is open, and yield the port in use.

    Port 0 lets the system choose a free port.
    """
    application = web.Application()
    application.add_routes([web.get(path, handler) for path, handler in routes.items()])
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            # asyncio rewords the error at length. A failed name look-up has a negative number.
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise UsageError(
                f"Cannot listen on {host}:{port}: {reason}. Choose another --listen."
            ) from error
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()


def read_limit(request: web.Request) -> int:
    """Return a request's `limit` query parameter or its default. Raise HTTP 400 if it is bad."""
    with contextlib.suppress(ValueError):
        if 0 <= (limit := int(request.query.get("limit", _DEFAULT_LIMIT))) <= _MAX_LIMIT:
            return limit
    raise json_error(web.HTTPBadRequest, f"limit takes a whole number up to {_MAX_LIMIT}.")


def json_error(status: type[web.HTTPError], reason: str) -> web.HTTPError:
    """Build an HTTP error to raise, with the JSON body `{"error": reason}`."""
    return status(text=orjson.dumps({"error": reason}).decode(), content_type="application/json")

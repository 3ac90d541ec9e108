"""Provides a webhook server on loopback for tests."""

import contextlib
import http.server
import threading

import orjson

SECRET = "hunter2"


@contextlib.contextmanager
def webhook():
    """Yield a running server. `answer(body)` gives each status, and `received` lists the 200s."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = orjson.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status = server.answer(body)
            server.received += [body] * (status == 200)
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.received, server.answer = [], lambda _: 200
        server.url = f"http://me:{SECRET}@127.0.0.1:{server.server_port}/{SECRET}?key={SECRET}"
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()

"""Serves a mock schema registry on loopback, with the API that serializers and readers use."""

import base64
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class MockRegistry:
    """This mock serves `schemas` by id. If `failure` is an HTTP status, every request gets it."""

    def __init__(self, login=None, tls=None):
        self.schemas, self.subjects, self.requests = {}, {}, []
        self.failure, self.login = None, login
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, reply = registry._answer(self.path, body, self.headers)
                content = json.dumps(reply).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(len(content)))
                self.end_headers()
                self.wfile.write(content)

            do_POST = do_GET  # noqa: N815

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def add(self, subject, schema):
        """Register a schema, given in the API's JSON form, under a subject, and return its id."""
        schema_id = next((n for n, known in self.schemas.items() if known == schema), None)
        self.schemas[schema_id := schema_id or len(self.schemas) + 1] = schema
        if schema_id not in self.subjects.setdefault(subject, []):
            self.subjects[subject].append(schema_id)
        return schema_id

    def _answer(self, path, body, headers):
        self.requests.append(path := urlsplit(path).path)
        login = self.login and "Basic " + base64.b64encode(self.login.encode()).decode()
        if self.failure or (login and headers.get("Authorization") != login):
            return self.failure or 401, {"error_code": self.failure or 401, "message": "No."}
        if match := re.fullmatch(r"/subjects/([^/]+)(?:/versions(?:/(\d+))?)?", path):
            subject = unquote(match[1])
            found = (
                self.add(subject, json.loads(body))
                if body
                else self.subjects[subject][int(match[2]) - 1]
            )
            about = {
                "id": found,
                "subject": subject,
                "version": self.subjects[subject].index(found) + 1,
            }
            return 200, self.schemas[found] | about
        if match := re.fullmatch(r"/schemas/ids/(\d+)", path):
            found = self.schemas.get(int(match[1]))
            return (200, found) if found else (404, {"error_code": 40403, "message": "No schema."})
        return 404, {"error_code": 404, "message": "No such path."}

"""A web server whose answer a test chooses: a page for Prometheus to scrape, an API to call, or a broken Prometheus."""

import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Request(NamedTuple):
    method: str
    path: str
    headers: dict
    body: str


class Target:
    """`page` is text, or a function from the request to text. `raw` is sent in place of HTTP. `hanging` holds all."""

    def __init__(self, tls=None):
        self.page, self.status, self.raw, self.hanging, self.requests = "", 200, None, False, []
        self._closing = threading.Event()
        answer = self._answer

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                with suppress(OSError):
                    answer(self)

            do_POST = do_PUT = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.url = f"{'https' if tls else 'http'}://{self.address}"
        threading.Thread(target=self._server.serve_forever, args=[0.02]).start()

    def _answer(self, handler):
        body = handler.rfile.read(int(handler.headers.get("content-length", 0))).decode()
        headers = {name.lower(): value for name, value in handler.headers.items()}
        self.requests.append(request := Request(handler.command, handler.path, headers, body))
        while self.hanging and not self._closing.wait(0.02):
            pass
        page = (self.page(request) if callable(self.page) else self.page).encode()
        head = b"HTTP/1.0 %d X\r\nContent-Type: text/plain; version=0.0.4\r\nContent-Length: %d\r\n\r\n"
        handler.wfile.write(head % (self.status, len(page)) + page if self.raw is None else self.raw)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()

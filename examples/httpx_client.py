"""httpx clients, sync and async, that spread requests over a fast upstream and a slow one."""

import asyncio
import threading
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from trimtab.adapters.httpx import AsyncSplitTransport, SplitTransport


def start_upstream(name: str, seconds: float) -> str:  # stands in for your own servers
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            time.sleep(seconds)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(name.encode())

        def log_message(self, *_: object) -> None:
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


upstreams = [start_upstream("fast", 0.001), start_upstream("slow", 0.04)]

# Requests for http://api go to the upstreams, and all others where they say.
with httpx.Client(mounts={"http://api": SplitTransport(upstreams)}) as client:
    print("sync", dict(Counter(client.get("http://api/items").text for _ in range(150))))


async def main() -> None:
    async with httpx.AsyncClient(mounts={"http://api": AsyncSplitTransport(upstreams)}) as client:
        print("async", dict(Counter([(await client.get("http://api/items")).text for _ in range(150)])))


asyncio.run(main())

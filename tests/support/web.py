"""Web servers whose speed and health can be changed, and load for a balancer in front of them."""

import asyncio
import heapq
import random
import threading
import time
from contextlib import suppress

LONGEST_LOAD_SECONDS = 200


class WebServer:
    """Workers with one queue. `fault` is a status to answer at once, or "hang"."""

    def __init__(self, seconds, workers):
        self.seconds, self.fault, self.requests = seconds, None, 0
        self._free_at = [0.0] * workers  # a heap

    async def start(self):
        self.listener = await asyncio.start_server(self._answer, "127.0.0.1", 0, backlog=1000)
        self.port = self.listener.sockets[0].getsockname()[1]

    async def _answer(self, reader, writer):
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            await reader.readuntil(b"\r\n\r\n")
            self.requests += 1
            while self.fault == "hang":
                await asyncio.sleep(0.02)
            if not (status := self.fault):
                done_at = max(self._free_at[0], time.monotonic()) + self.seconds
                heapq.heapreplace(self._free_at, done_at)
                await asyncio.sleep(done_at - time.monotonic())
            writer.write(b"HTTP/1.1 %d X\r\nContent-Length: 0\r\nConnection: close\r\n\r\n" % (status or 200))
        writer.close()


class Backends:
    """The servers run in a thread of their own. Load goes to `port`, where the balancer listens."""

    def __init__(self, seconds, port, workers=1):
        self.port = port
        self.servers = {name: WebServer(each, workers) for name, each in seconds.items()}
        self.answers = []  # (start, seconds, status)
        self._closing = False
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        for server in self.servers.values():
            self._call(server.start()).result()

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def load(self, rate, seconds=LONGEST_LOAD_SECONDS, seed=1, port=None):
        """Poisson arrivals in the background. Gives a future."""
        return self._call(self._load(rate, seconds, random.Random(seed), port or self.port))

    async def _load(self, rate, seconds, coins, port):
        began, offset = time.monotonic(), 0.0
        async with asyncio.TaskGroup() as requests:
            while (offset := offset + coins.expovariate(rate)) < seconds:
                await asyncio.sleep(began + offset - time.monotonic())
                if self._closing:
                    return
                requests.create_task(self._request(offset, port))

    async def _request(self, offset, port):
        began, status, writer = time.monotonic(), 0, None
        try:
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(b"GET / HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n")
            status = int((await reader.read())[9:12])
        except (OSError, ValueError):
            pass
        finally:
            if writer:
                writer.close()
        self.answers.append((offset, time.monotonic() - began, status))

    async def _settle(self):
        """A connection that is half made when its task or listener ends would be left open."""
        for _ in range(20):
            await asyncio.sleep(0.002)

    def close(self):
        async def wind_down():
            self._closing = True
            await self._settle()
            for server in self.servers.values():
                server.listener.close()
            await self._settle()
            while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
            await self._settle()

        self._call(wind_down()).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

"""A real HAProxy on loopback, in front of web servers whose speed and health can be changed."""

import asyncio
import os
import random
import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress

from support.servers import find, free_port

BINARY = find("haproxy")
LONGEST_LOAD_SECONDS = 200


class WebServer:
    """One worker. `fault` is a status to answer at once, or "hang"."""

    def __init__(self, seconds):
        self.seconds, self.fault, self.requests = seconds, None, 0
        self._free_at = 0.0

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
                self._free_at = max(self._free_at, time.monotonic()) + self.seconds
                await asyncio.sleep(self._free_at - time.monotonic())
            writer.write(b"HTTP/1.1 %d X\r\nContent-Length: 0\r\nConnection: close\r\n\r\n" % (status or 200))
        writer.close()


class Site:
    def __init__(self, folder, seconds):
        self.folder, self.socket = folder, folder / "admin.sock"
        self.port, self.log_port = free_port(), free_port(socket.SOCK_DGRAM)
        self.servers = {name: WebServer(each) for name, each in seconds.items()}
        self.answers = []  # (start, seconds, status)
        self.process, self._closing = None, False
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        for server in self.servers.values():
            self._call(server.start()).result()

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def configure(self, balance="leastconn", mode="http", level="admin", log=None, options=None, extra=""):
        servers = "".join(
            f"  server {name} 127.0.0.1:{server.port} {(options or {}).get(name, '')}\n"
            for name, server in self.servers.items()
        )
        log = f"log 127.0.0.1:{self.log_port} local0\n  option {mode}log" if log is None else log
        (self.folder / "haproxy.cfg").write_text(
            f"global\n  stats socket unix@admin.sock level {level}\n  maxconn 400\n"
            f"defaults\n  mode {mode}\n  timeout connect 2s\n  timeout client 60s\n  timeout server 60s\n"
            f"frontend web\n  bind 127.0.0.1:{self.port}\n  {log}\n  default_backend api\n"
            f"backend api\n  balance {balance}\n{servers}{extra}\n"
        )

    def start(self, **settings):
        self.configure(**settings)
        command = [BINARY, "-W", "-q", "-f", "haproxy.cfg"]
        self.process = subprocess.Popen(command, cwd=self.folder, stdin=subprocess.DEVNULL, start_new_session=True)
        self._wait_for_worker(other_than=None)
        return self

    def reload(self, **settings):
        self.configure(**settings)
        old = self._worker()
        for _ in range(10):  # a master that has only just started ignores the signal
            self.process.send_signal(signal.SIGUSR2)
            with suppress(AssertionError):
                return self._wait_for_worker(other_than=old, seconds=2)
        self._wait_for_worker(other_than=old)

    def stop(self):
        if self.process:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None

    def _worker(self):
        with suppress(OSError, StopIteration):
            return next(line for line in self.ask("show info").splitlines() if line.startswith("Pid"))

    def _wait_for_worker(self, other_than, seconds=20):
        deadline = time.monotonic() + seconds
        while self._worker() in (None, other_than):
            assert time.monotonic() < deadline, "HAProxy did not start"
            time.sleep(0.02)

    @property
    def pid(self):
        return int(self._worker().split()[1])

    def ask(self, command):
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(self.socket))
            control.sendall(f"{command}\n".encode())
            with control.makefile() as answer:
                return answer.read()

    def weights(self, backend="api"):
        rows = [line.split() for line in self.ask(f"show servers state {backend}").splitlines()[2:] if line]
        return {row[3]: int(row[7]) for row in rows}

    def loop(self, extra="", name="api", backend="api"):
        return (
            f'\n[[loop]]\nname = "{name}"\nadapter = "haproxy"\nsocket = "{self.socket}"\nbackend = "{backend}"\n'
            f'log_listen = "127.0.0.1:{self.log_port}"\n{extra}\n'
        )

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

        self.stop()
        self._call(wind_down()).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

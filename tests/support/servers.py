"""Real servers, each started by a test on loopback."""

import os
import shutil
import signal
import socket
import subprocess
from contextlib import suppress

import pytest

from support import eventually


def find(name):
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")


def installed(name):
    """The program's path. Without it a test skips, or in CI fails."""
    return find(name) or (pytest.fail if os.environ.get("CI") else pytest.skip)(
        f"{name} is not installed; `make test` installs it"
    )


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Server:
    """A subclass gives `command()`. It keeps its port over restarts."""

    def __init__(self, folder):
        self.folder, self.port, self.process = folder, free_port(), None
        self.output = folder / f"{type(self).__name__.lower()}-{self.port}.log"

    def start(self):
        with self.output.open("a") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            self.process = subprocess.Popen(self.command(), cwd=self.folder, start_new_session=True, **streams)
        eventually(lambda: self.process.poll() is not None or self._listens())
        assert self.process.poll() is None, self.output.read_text()
        return self

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def signal(self, number):
        os.killpg(self.process.pid, number)

    def stop(self):
        if self.process:
            with suppress(ProcessLookupError):
                self.signal(signal.SIGKILL)
            self.process.wait()
            self.process = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

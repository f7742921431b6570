import os
import platform
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from support.driving import drivers

# It obeys one word a line, and answers with the id of what it started.
PROGRAM = """
import os, sys, threading, time

def rest():
    time.sleep(200)

def work():
    end = time.monotonic() + 200
    while time.monotonic() < end:
        began = time.thread_time()
        while time.thread_time() < began + 0.001:
            pass
        time.sleep(0.005)

print(os.getpid(), flush=True)
for line in sys.stdin:
    if line.strip() == "fork":
        if not (started := os.fork()):
            rest()
            os._exit(0)
    else:
        thread = threading.Thread(target={"rest": rest, "work": work}[line.strip()], daemon=True)
        thread.start()
        started = thread.native_id
    print(started, flush=True)
"""


class Family:
    """A process of the test's own, and what it starts."""

    def __init__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([sys.executable, "-Wignore", "-c", PROGRAM], start_new_session=True, **pipes)
        self.pid = int(self.process.stdout.readline())
        self.ids, self.default = [self.pid], self.slice(self.pid)

    def start(self, what):
        print(what, file=self.process.stdin, flush=True)
        self.ids.append(int(self.process.stdout.readline()))
        return self.ids[-1]

    def slice(self, id):
        """In nanoseconds, by another way than the adapter's."""
        return int(re.search(r"se\.slice\s*:\s*(\d+)", Path(f"/proc/{id}/sched").read_text())[1])

    def microseconds(self):
        return {self.slice(id) // 1000 for id in self.ids}

    def loop(self, extra="", group=None, seconds=0.1):
        head = '[[loop]]\nname = "a"\nadapter = "slice"\nsettle_seconds = 0\n'
        return f"{head}{group or f'pid = {self.pid}'}\nwindow = {{ seconds = {seconds} }}\n{extra}\n"

    def end(self):
        if self.process.returncode is None:
            with self.process, suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)


@pytest.fixture
def families():
    if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < (6, 12):
        pytest.skip("slices need Linux 6.12")
    made = []
    yield lambda: made.append(Family()) or made[-1]
    for family in made:
        family.end()


@pytest.fixture
def family(families):
    return families()


@pytest.fixture
def drive(tmp_path):
    yield from drivers(tmp_path)

"""A tiny process that wakes a paused job if the job's owner dies, even by `kill -9`.

It blocks on a socket whose other end only the owner holds. It is a shell, not Python, so that it starts in a
millisecond and outlives `pkill python`. Its script is fixed, and its one argument is a number.
"""

import asyncio
import os
import socket
import subprocess
import weakref
from collections.abc import Callable

SCRIPT = 'trap "" HUP INT TERM; read -r _; kill -s CONT -- "-$1"'

_lifelines: weakref.WeakSet[socket.socket] = weakref.WeakSet()


def _drop_lifelines() -> None:
    """A forked copy of the owner would otherwise keep guardians waiting after the owner's death."""
    for lifeline in list(_lifelines):
        lifeline.close()


os.register_at_fork(after_in_child=_drop_lifelines)


class Guardian:
    def __init__(self, group: int, on_death: Callable[[], None]) -> None:
        self._lifeline, other_end = socket.socketpair()
        _lifelines.add(self._lifeline)
        with other_end:
            try:
                self._process = subprocess.Popen(
                    ["/bin/sh", "-c", SCRIPT, "guardian", str(group)],
                    stdin=other_end.fileno(),
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    cwd="/",
                    env={},
                    start_new_session=True,
                )
            except OSError:
                self._lifeline.close()
                raise
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._lifeline, on_death)

    def dismiss(self) -> None:
        self._loop.remove_reader(self._lifeline)
        self._process.kill()
        self._process.wait()
        self._lifeline.close()
